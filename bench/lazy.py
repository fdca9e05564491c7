"""Lazy streaming from docker-registry behind the slow link, from an empty store, counting every byte on the link.

    lazy.py [PART...]       boot, command, readers, sharing or nbd; all of them by default

SUBFLOOR_BENCH_SITE names a directory in which the built images are kept for the next run.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from harness import MB, Report, background, corpus_image, docker_registry, run, scratch, subfloor, timed, tool
from slow_link import Link, slow_link

ROUNDS = 3
READERS = 20
READ_AHEAD_SECTORS = "256"
SMALL_IMAGES = ["debian", "python", "node"]
BOOT = ["--net", "none", "--boot", "--", "systemctl", "is-system-running", "--wait"]
FIRST_COMMAND = ["sh", "-ec", "python3 -c 'import json,ssl,asyncio,sqlite3,decimal'; node -e 0"]


@dataclass
class Site:
    """A registry with the images, and the store in which they were built."""

    host: str
    store: Path
    link: Link

    def slow(self, tag: str) -> str:
        return f"{self.link.host}/images:{tag}"


def prepare(store: Path, host: str) -> None:
    tags = ["full", "base", "rebuilt", *SMALL_IMAGES]
    for tag in tags:
        run(subfloor(store, "image", "build", "--from", corpus_image(tag), "-t", tag, "--chunked"))
    run(subfloor(store, "image", "profile", "full", "-t", "full-boot", *BOOT))
    run(subfloor(store, "image", "profile", "full", "-t", "full-command", "--net", "none", "--", *FIRST_COMMAND))
    for tag in [*tags, "full-boot", "full-command"]:
        run(subfloor(store, "image", "push", tag, f"{host}/images:{tag}"))


@contextmanager
def served(store: Path, image: str, front: str, path: Path) -> Iterator[subprocess.Popen[bytes]]:
    command = subfloor(store, "disk", "serve", "--lazy", image, front, path)
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as server:
        try:
            if server.stdout is None or not server.stdout.readline():
                sys.exit(f"the disk server of {image} did not start")
            yield server
        finally:
            server.terminate()
            server.communicate()


@contextmanager
def mounted(disk: Path, point: Path) -> Iterator[Path]:
    """On a loop device with a guest's read-ahead."""
    point.mkdir()
    with ExitStack() as undo:
        device = run([tool("losetup"), "--find", "--show", "--read-only", "--direct-io=on", disk]).strip()
        undo.callback(run, [tool("losetup"), "--detach", device])
        run([tool("blockdev"), "--setra", READ_AHEAD_SECTORS, device])
        run([tool("mount"), "-t", "erofs", "-o", "ro", device, point])
        undo.callback(run, [tool("umount"), point])
        yield point


def first_command(disk: Path, point: Path) -> float:
    """Returns the time at which it ended."""
    with mounted(disk, point):
        run([tool("chroot"), point, "env", "-i", "PATH=/usr/bin", *FIRST_COMMAND])
        return time.perf_counter()


def serve_first_command(store: Path, image: str, work: Path) -> float:
    """Returns the time from the start of the server."""
    start = time.perf_counter()
    with served(store, image, "--fuse", work.with_suffix(".erofs")):
        return first_command(work.with_suffix(".erofs"), work) - start


def boot(report: Report, site: Site) -> None:
    def cold(tag: str) -> tuple[float, float, int]:
        with scratch() as store:
            seconds = timed(subfloor(store, "run", "--lazy", site.slow(tag), *BOOT)).seconds
        size, requests = site.link.take_counts()
        return seconds, size / MB, requests

    def warm() -> float:
        return timed(subfloor(site.store, "run", "full", "--cold", *BOOT)).seconds

    seconds, size, requests = cold("full")
    report.figure("systemd boot without a boot set: fetched", size, "MB", at_most=50)
    report.figure("systemd boot without a boot set: requests", requests)
    report.figure("systemd boot without a boot set: time", seconds, "s")
    warm()
    warm_seconds, seconds, sizes, counts = zip(*[(warm(), *cold("full-boot")) for _ in range(ROUNDS)])
    report.figure("systemd boot with a boot set: fetched", max(sizes), "MB", at_most=40)
    report.figure("systemd boot with a boot set: requests", max(counts), at_most=25)
    report.figure("systemd boot with a boot set: time", median(seconds), "s")
    report.figure("warm local systemd boot", median(warm_seconds), "s")
    report.figure("systemd boot with a boot set: later than warm by", median(seconds) - median(warm_seconds), "s", at_most=2.5)


def command(report: Report, site: Site) -> None:
    def cold(tag: str) -> tuple[float, float]:
        with scratch() as work:
            os.sync()
            seconds = serve_first_command(work / "store", site.slow(tag), work / "root")
        return seconds, site.link.take_counts()[0] / MB

    for tag, label, most_seconds, most_mb in [("full", "without", 5, 45), ("full-command", "with", 2.5, 32)]:
        seconds, sizes = zip(*[cold(tag) for _ in range(ROUNDS)])
        report.figure(f"first command {label} a boot set: time", median(seconds), "s", at_most=most_seconds)
        report.figure(f"first command {label} a boot set: fetched", max(sizes), "MB", at_most=most_mb)


def readers(report: Report, site: Site) -> None:
    """Each runs the first command on a mount of its own."""
    image = site.slow("full")
    with scratch() as work:
        serve_first_command(work / "store", image, work / "root")
    alone = site.link.take_counts()[0]
    with scratch() as work, served(work / "store", image, "--fuse", work / "disk"), ThreadPoolExecutor(READERS) as threads:
        list(threads.map(lambda number: first_command(work / "disk", work / str(number)), range(READERS)))
    report.figure("bytes for 20 readers of one server, over those for one", site.link.take_counts()[0] / alone, at_most=1.1)
    with scratch() as work, ThreadPoolExecutor(READERS) as threads:
        list(threads.map(lambda number: serve_first_command(work / "store", image, work / str(number)), range(READERS)))
    report.figure("bytes for 20 readers with a server each, over those for one", site.link.take_counts()[0] / alone, at_most=1.1)


def read_all(store: Path, image: str) -> None:
    with served(store, image, "--nbd", store.with_suffix(".sock")):
        run([tool("nbdcopy"), f"nbd+unix:///?socket={store.with_suffix('.sock')}", "null:"])


def sharing(report: Report, site: Site) -> None:
    def cache_size(tags: list[str]) -> int:
        with scratch() as work:
            for tag in tags:
                read_all(work / "store", f"{site.host}/images:{tag}")
            return sum(file.stat().st_size for file in (work / "store/cache").rglob("*"))

    with scratch() as work:
        read_all(work / "store", f"{site.host}/images:base")
        read_all(work / "store", site.slow("rebuilt"))
    report.figure("reading all of rebuilt after base: fetched", site.link.take_counts()[0] / MB, "MB", at_most=25)
    apart, together = sum(cache_size([tag]) for tag in SMALL_IMAGES), cache_size(SMALL_IMAGES)
    report.figure("cache of debian, python and node: apart", apart / MB, "MB")
    report.figure("cache of debian, python and node: together", together / MB, "MB")
    report.figure("cache saved", 100 - 100 * together / apart, "%", at_least=45)


def read_rate(socket: Path, size: str) -> float:
    options = ["--rw=randread", f"--bs={size}", "--iodepth=16", "--time_based", "--runtime=2", "--output-format=json"]
    output = run([tool("fio"), "--name=read", "--ioengine=nbd", f"--uri=nbd+unix:///?socket={socket}", *options])
    return float(json.loads(output[output.index("{") :])["jobs"][0]["read"]["iops"])


def nbd(report: Report, site: Site) -> None:
    with scratch() as work, served(work / "store", f"{site.host}/images:full", "--nbd", work / "ours") as server:
        run([tool("nbdcopy"), f"nbd+unix:///?socket={work / 'ours'}", work / "plain"])
        with background([tool("nbdkit"), "--foreground", "--readonly", "--unix", work / "theirs", "file", work / "plain"]):
            os.sync()
            for size in ["4k", "1m"]:
                rates = [(read_rate(work / "ours", size), read_rate(work / "theirs", size)) for _ in range(ROUNDS)]
                ours, theirs = map(median, zip(*rates))
                report.figure(f"cached NBD reads of {size}: nbdkit file", theirs, "1/s")
                report.figure(f"cached NBD reads of {size}: subfloor", ours, "1/s", at_least=theirs)
        peak_kib = int(Path(f"/proc/{server.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    report.figure("the server's peak memory, having read all of full", peak_kib * 1024 / MB, "MB", at_most=100)


def main() -> None:
    report = Report("lazy")
    # A new store would spend its first boot finding out whether KVM works.
    os.environ["SUBFLOOR_ACCEL"] = "emulation"
    with scratch() as temporary:
        directory = Path(os.environ.get("SUBFLOOR_BENCH_SITE", temporary))
        with docker_registry(directory / "registry") as host, slow_link(host) as link:
            if not (directory / "ready").exists():
                prepare(directory / "store", host)
                (directory / "ready").touch()
            for part in [boot, command, readers, sharing, nbd]:
                if part.__name__ in (sys.argv[1:] or [part.__name__]):
                    part(report, Site(host, directory / "store", link))
    report.finish()


if __name__ == "__main__":
    main()
