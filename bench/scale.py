"""Time and memory at the usual size and at ten times that, and the limits that are costly to pass.

    scale.py [PART...]      entries, size, tags, instances or limits; all of them by default
"""

import hashlib
import json
import random
import shutil
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from harness import Command, Report, Timing, corpus_image, run, scratch, subfloor, timed, tool

OCI = "application/vnd.oci.image"
LARGE_FILE_PIECES, PIECE = 400, 250_000
# Linear growth gives 10. Below this floor a time is mostly the start of the process.
MOST_GROWTH, FLOOR_SECONDS = 15, 0.05
STRICTER = {"export to ext4, 20 GB": 13}


def header(name: str, size: int, **pax: str) -> bytes:
    entry = tarfile.TarInfo(name)
    entry.size, entry.pax_headers = size, pax
    return entry.tobuf(tarfile.PAX_FORMAT)


def image_of(layout: Path, tar: Iterable[bytes]) -> str:
    """An image of one zstd layer."""
    blobs = layout / "blobs/sha256"
    blobs.mkdir(parents=True)
    diff_id = hashlib.sha256()
    with subprocess.Popen([tool("zstd"), "-q1", "-o", layout / "layer"], stdin=subprocess.PIPE) as zstd:
        assert zstd.stdin is not None
        for piece in tar:
            diff_id.update(piece)
            zstd.stdin.write(piece)

    def put(kind: str, content: bytes) -> dict[str, object]:
        digits = hashlib.sha256(content).hexdigest()
        (blobs / digits).write_bytes(content)
        return {"mediaType": f"{OCI}.{kind}", "digest": f"sha256:{digits}", "size": len(content)}

    architecture = run(["dpkg", "--print-architecture"]).strip()
    config = {"os": "linux", "architecture": architecture, "rootfs": {"type": "layers", "diff_ids": [f"sha256:{diff_id.hexdigest()}"]}}
    layers = [put("layer.v1.tar+zstd", (layout / "layer").read_bytes())]
    manifest = {"schemaVersion": 2, "config": put("config.v1+json", json.dumps(config).encode()), "layers": layers}
    index = {"schemaVersion": 2, "manifests": [put("manifest.v1+json", json.dumps(manifest).encode())]}
    (layout / "index.json").write_text(json.dumps(index))
    return f"oci:{layout}"


def small_files(count: int) -> Iterator[bytes]:
    """Half of them in one directory."""
    for number in range(count):
        directory = "crowded" if number % 2 else f"usr/share/package-{number // 40}"
        yield header(f"{directory}/file-{number}", 200) + f"{number:200}".encode().ljust(512, b"\0")


def large_files(count: int) -> Iterator[bytes]:
    """Of 100 MB each, which LZ4 halves."""
    noise = random.Random(1)
    piece = b"".join(noise.randbytes(500) * 2 for _ in range(PIECE // 1000))
    for number in range(count):
        size = LARGE_FILE_PIECES * PIECE + 1
        yield header(f"file-{number}", size) + bytes([number])
        yield from [piece] * LARGE_FILE_PIECES
        yield bytes(-size % 512)


def growth(report: Report, what: str, usual: int, measure: Callable[[Path, int], dict[str, Timing]]) -> None:
    runs = []
    for count in [usual, usual * 10]:
        with scratch() as work:
            runs.append(measure(work, count))
    for name, small in runs[0].items():
        large, label = runs[1][name], f"{name}, {what}"
        report.figure(f"{label}: time", large.seconds, "s")
        report.figure(f"{label}: time over a tenth's", large.seconds / max(small.seconds, FLOOR_SECONDS), at_most=STRICTER.get(label, MOST_GROWTH))
        report.figure(f"{label}: CPU time over a tenth's", large.cpu_seconds / max(small.cpu_seconds, FLOOR_SECONDS), at_most=MOST_GROWTH)
        report.figure(f"{label}: memory", large.peak_mb, "MB")
        report.figure(f"{label}: memory over a tenth's", large.peak_mb / small.peak_mb, at_most=MOST_GROWTH)


def exports(work: Path, image: str, formats: list[str]) -> dict[str, Timing]:
    timings = {}
    for form in formats:
        timings[f"export to {form}"] = timed(subfloor(work / "store", "image", "export", image, "--format", form, "-o", work / "disk"))
        run([tool("fsck.erofs"), work / "disk"] if form == "erofs" else [tool("e2fsck"), "-fn", work / "disk"])
        (work / "disk").unlink()
    return timings


def entries(report: Report) -> None:
    growth(report, "600,000 entries", 60_000, lambda work, count: exports(work, image_of(work / "oci", small_files(count)), ["erofs", "ext4"]))


def size(report: Report) -> None:
    growth(report, "20 GB", 20, lambda work, count: exports(work, image_of(work / "oci", large_files(count)), ["erofs", "ext4"]))


def time_each(store: Path, lines: list[str]) -> dict[str, Timing]:
    return {line: timed(subfloor(store, *line.split())) for line in lines}


def tags(report: Report) -> None:
    def measure(work: Path, count: int) -> dict[str, Timing]:
        layout = work / "store"
        (layout / "blobs/sha256").mkdir(parents=True)
        listed = []
        for number in range(count):
            image_of(work / "one", [header(f"file-{number}", 0)])
            shutil.copytree(work / "one/blobs", layout / "blobs", dirs_exist_ok=True)
            [entry] = json.loads((work / "one/index.json").read_text())["manifests"]
            listed.append({**entry, "annotations": {"org.opencontainers.image.ref.name": f"image-{number}"}})
            shutil.rmtree(work / "one")
        (layout / "index.json").write_text(json.dumps({"schemaVersion": 2, "manifests": listed}))
        (layout / "oci-layout").write_text('{"imageLayoutVersion":"1.0.0"}')
        assert len(json.loads(run(subfloor(layout, "--json", "image", "ls")))) == count
        return time_each(layout, ["image ls", "image tag image-1 new", "image verify", "system df", "image prune --all"])

    growth(report, "1,000 tags", 100, measure)


def instances(report: Report) -> None:
    def measure(work: Path, count: int) -> dict[str, Timing]:
        """One is created, and the others are copies of its files."""
        store = work / "store"
        run(subfloor(store, "create", "first", "--image", corpus_image("debian"), "--net", "none"))
        run(subfloor(store, "stop", "first"))
        for number in range(1, count):
            for kind in ["instances", "uppers"]:
                run(["cp", "-r", "--sparse=always", store / kind / "first", store / kind / f"copy-{number}"])
        assert len(json.loads(run(subfloor(store, "--json", "ls")))) == count
        return time_each(store, ["ls", "image ls", "system df", "system prune", "image prune --all"])

    growth(report, "200 instances", 20, measure)


def refusal(report: Report, what: str, command: Command, words: str) -> None:
    start = time.perf_counter()
    done = subprocess.run([tool("prlimit"), "--data=4000000000", "--cpu=120", *command], capture_output=True, text=True)
    if done.returncode != 1 or words not in done.stderr:
        sys.exit(f"{what} ended with status {done.returncode}: {done.stderr}")
    report.figure(f"refusing {what}, within 4 GB of memory", time.perf_counter() - start, "s")


def limits(report: Report) -> None:
    cases = [
        ("4,000,001 entries", [header("file", 0) * 1000] * 4000 + [header("last", 0)], "limit of 4000000"),
        ("over 1 GiB of xattrs", [header("file", 0, **{"SCHILY.xattr.user.a": "x" * 65_535})] * 16_384, "limit of 1073741824"),
        ("4,000,001 implied directories", [header(f"{number}/" + "d/" * 999 + "f", 0) for number in range(4001)], "limit of 4000000"),
    ]
    for what, tar, words in cases:
        with scratch() as work:
            refusal(report, what, subfloor(work / "store", "image", "export", image_of(work / "oci", tar), "-o", work / "disk"), words)


def main() -> None:
    report = Report("scale")
    for part in [entries, size, tags, instances, limits]:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part(report)
    report.finish()


if __name__ == "__main__":
    main()
