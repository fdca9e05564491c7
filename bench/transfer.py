"""Pull, push, save and load of `full`, beside `skopeo copy`, on loopback and on the slow link."""

import shutil
from pathlib import Path
from statistics import median

from harness import MB, Command, Report, corpus_image, docker_registry, run, scratch, subfloor, timed, tool
from slow_link import slow_link

LOOPBACK_ROUNDS = 3
MEMORY_LIMIT_MB = 100


def skopeo_copy(source: str, target: str) -> Command:
    flags = ["--quiet", "--src-tls-verify=false", "--dest-tls-verify=false"]
    return [tool("skopeo"), "--insecure-policy", "copy", *flags, source, target]


def take_size(layout: Path) -> int:
    """The bytes of the layout's blobs. It is then removed."""
    size = sum(blob.stat().st_size for blob in (layout / "blobs/sha256").iterdir())
    shutil.rmtree(layout)
    return size


def loopback(report: Report, reference: str, target: Path) -> None:
    """The two fetch different blobs of the image, the disk and the layers, so rates are compared and not times."""
    ours, theirs, peaks = [], [], []
    for _ in range(LOOPBACK_ROUNDS):
        seconds = timed(skopeo_copy(f"docker://{reference}", f"oci:{target}:full")).seconds
        theirs.append(take_size(target) / MB / seconds)
        pull = timed(subfloor(target, "image", "pull", reference))
        ours.append(take_size(target) / MB / pull.seconds)
        peaks.append(pull.peak_mb)
    report.figure("loopback: skopeo copy", median(theirs), "MB/s")
    report.figure("loopback: image pull of the bootable image", median(ours), "MB/s")
    report.figure("loopback: our rate over skopeo's", median(ours) / median(theirs), at_least=1.1)
    report.figure("image pull, peak memory", max(peaks), "MB", at_most=MEMORY_LIMIT_MB)


def slow(report: Report, host: str, target: Path) -> None:
    with slow_link(host) as link:
        reference = f"{link.host}/ordinary:full"
        theirs = timed(skopeo_copy(f"docker://{reference}", f"oci:{target}:full"))
        shutil.rmtree(target)
        ours = timed(subfloor(target, "image", "pull", reference))
        shutil.rmtree(target)
    report.figure("slow link: skopeo copy, download alone", theirs.seconds, "s")
    report.figure("slow link: image pull, download and conversion", ours.seconds, "s")
    report.figure("slow link: our time over skopeo's", ours.seconds / theirs.seconds, at_most=1.15)


def main() -> None:
    report = Report("transfer")
    report.note(f"peer: {run([tool('skopeo'), '--version']).strip()}")

    def measure(label: str, command: Command) -> None:
        timing = timed(command)
        report.figure(label, timing.seconds, "s")
        report.figure(f"{label}, peak memory", timing.peak_mb, "MB", at_most=MEMORY_LIMIT_MB)

    with scratch() as directory, docker_registry(directory / "registry") as host:
        built, target, archive = directory / "built", directory / "target", directory / "full.tar"
        run(subfloor(built, "image", "build", "--from", corpus_image("full"), "-t", "full"))
        measure("image push", subfloor(built, "image", "push", "full", f"{host}/bootable:full"))
        run(subfloor(built, "image", "push", corpus_image("full"), f"{host}/ordinary:full"))
        measure("image save", subfloor(built, "image", "save", "full", "-o", archive))
        shutil.rmtree(built)
        measure("image load", subfloor(target, "image", "load", "-i", archive))
        shutil.rmtree(target)
        measure("image load from a pipe", ["sh", "-c", 'cat "$0" | "$@"', archive, *subfloor(target, "image", "load")])
        shutil.rmtree(target)
        archive.unlink()
        loopback(report, f"{host}/bootable:full", target)
        slow(report, host, target)
    report.finish()


if __name__ == "__main__":
    main()
