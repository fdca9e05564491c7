"""`image export --format ext4` against unpacking and mke2fs."""

import shutil
import statistics
from pathlib import Path

from harness import CORPUS, MB, Report, corpus_image, run, scratch, subfloor, timed, tool

ROUNDS = 2


def export(work: Path, disk: Path) -> tuple[float, float]:
    timing = timed(subfloor(work / "store", "image", "export", corpus_image("full"), "--format", "ext4", "-o", disk))
    return timing.seconds, timing.peak_mb


def unpack_and_format(work: Path, size: int) -> float:
    root, disk = work / "root", work / "peer.ext4"
    seconds = timed([tool("umoci"), "raw", "unpack", "--image", f"{CORPUS}:full", root]).seconds
    seconds += timed([tool("mke2fs"), "-q", "-t", "ext4", "-d", root, disk, f"{size // 1024}k"]).seconds
    shutil.rmtree(root)
    disk.unlink()
    return seconds


def main() -> None:
    report = Report("ext4")
    with scratch() as work:
        disk = work / "full.ext4"
        ours, peaks, theirs = [], [], []
        for _ in range(ROUNDS):
            disk.unlink(missing_ok=True)
            seconds, peak = export(work, disk)
            ours.append(seconds)
            peaks.append(peak)
            theirs.append(unpack_and_format(work, disk.stat().st_size))
        run([tool("e2fsck"), "-fn", disk])
        report.figure("full: image export --format ext4", statistics.mean(ours), "s")
        report.figure("full: umoci raw unpack, then mke2fs -d", statistics.mean(theirs), "s")
        report.figure("ratio of the times", sum(ours) / sum(theirs), at_most=0.5)
        report.figure("peak memory", max(peaks), "MB", at_most=256)
        report.figure("space that the disk takes", disk.stat().st_blocks * 512 / MB, "MB")
    report.finish()


if __name__ == "__main__":
    main()
