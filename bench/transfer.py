"""The time from a registry to a root disk of `full`, beside skopeo and mkfs.erofs; and push, save and load."""

import shutil
from statistics import median

from convert import peer_conversion
from harness import Command, Report, Timing, corpus_image, docker_registry, run, scratch, subfloor, timed, tool
from slow_link import slow_link

LOOPBACK_ROUNDS = 3
MEMORY_LIMIT_MB = 100


def pulls(report: Report, label: str, host: str, rounds: int) -> None:
    """`ordinary` has only layers, so each side converts it. `bootable` has a root disk, which is all that we fetch."""

    def theirs() -> tuple[Timing, Timing]:
        with scratch() as work:
            copy = [tool("skopeo"), "--insecure-policy", "copy", "--quiet", "--src-tls-verify=false"]
            download = timed([*copy, f"docker://{host}/ordinary:full", f"oci:{work / 'oci'}:full"])
            return download, timed(peer_conversion(work / "oci", work))

    def ours(repository: str) -> Timing:
        with scratch() as store:
            return timed(subfloor(store, "image", "pull", f"{host}/{repository}:full"))

    columns = list(zip(*[(*theirs(), ours("ordinary"), ours("bootable")) for _ in range(rounds)]))
    download, conversion, ordinary, bootable = (median(timing.seconds for timing in column) for column in columns)
    report.figure(f"{label}: skopeo copy alone", download, "s")
    report.figure(f"{label}: skopeo copy, then mkfs.erofs", download + conversion, "s")
    report.figure(f"{label}: image pull of the same image", ordinary, "s")
    report.figure(f"{label}: that over skopeo and mkfs.erofs", ordinary / (download + conversion), at_most=1)
    report.figure(f"{label}: image pull of one with a root disk", bootable, "s")
    report.figure(f"{label}: its peak memory", max(timing.peak_mb for timing in columns[-1]), "MB", at_most=MEMORY_LIMIT_MB)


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
        pulls(report, "loopback", host, LOOPBACK_ROUNDS)
        with slow_link(host) as link:
            pulls(report, "slow link", link.host, 1)
    report.finish()


if __name__ == "__main__":
    main()
