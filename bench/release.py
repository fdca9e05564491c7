"""This build beside the last release, in turns. Each builds the images that it boots.

SUBFLOOR_RELEASE_BINARY names an optimised build of the release.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from harness import BINARY, MB, Command, Report, corpus_image, docker_registry, run, scratch, subfloor, timed
from lazy import BOOT
from slow_link import Link, slow_link

TRUE = ["--net", "none", "--", "true"]
# The release always boots.
COLD = {"ours": ["--cold"], "release": []}
COPIED_MB = 200
# What is measured, on which image, with which command, and how often.
BOOTS = [("run -- true", "debian", TRUE, 9), ("systemd boot", "base", BOOT, 3)]


def with_binary(binary: Path, store: Path, *arguments: str) -> Command:
    return [binary, *subfloor(store, *arguments)[1:]]


def lazily(binary: Path, link: Link, tag: str, command: list[str]) -> tuple[float, float]:
    """From an empty store. Gives the time, and the megabytes on the link."""
    with scratch() as store:
        seconds = timed(with_binary(binary, store, "run", "--lazy", f"{link.host}/images:{tag}", *command)).seconds
    return seconds, link.take_counts()[0] / MB


def copy_rates(binary: Path, store: Path, source: Path) -> tuple[float, float]:
    """In MB/s: of `cp` into an instance, and of a command's standard input."""
    run(with_binary(binary, store, "create", "sink", "--image", "debian", "--net", "none"))
    try:
        copying = timed(with_binary(binary, store, "cp", str(source), "sink:/copy")).seconds
        with source.open("rb") as stream:
            start = time.perf_counter()
            count = subprocess.run(with_binary(binary, store, "exec", "sink", "-i", "--", "wc", "-c"), stdin=stream, capture_output=True, check=True)
            piping = time.perf_counter() - start
        assert int(count.stdout) == COPIED_MB * MB
        return COPIED_MB / copying, COPIED_MB / piping
    finally:
        run(with_binary(binary, store, "delete", "sink", "--force"))


def main() -> None:
    report = Report("release")
    os.environ["SUBFLOOR_ACCEL"] = "emulation"
    release = os.environ.get("SUBFLOOR_RELEASE_BINARY") or sys.exit("SUBFLOOR_RELEASE_BINARY is not set: run ./dev bench")
    builds = {"ours": BINARY, "release": Path(release)}
    with scratch() as work, docker_registry(work / "registry") as host, slow_link(host) as link:
        for label, image, command, rounds in BOOTS:
            for name, binary in builds.items():
                run(with_binary(binary, work / name, "image", "build", "--from", corpus_image(image), "-t", image, "--chunked"))
                run(with_binary(binary, work / name, "image", "profile", image, "-t", image, *command))
                run(with_binary(binary, work / name, "image", "push", image, f"{host}/images:{name}-{image}"))
            local: dict[str, list[float]] = {name: [] for name in builds}
            lazy: dict[str, list[tuple[float, float]]] = {name: [] for name in builds}
            for _ in range(rounds):
                for name, binary in builds.items():
                    local[name].append(timed(with_binary(binary, work / name, "run", image, *COLD[name], *command)).seconds)
                    lazy[name].append(lazily(binary, link, f"{name}-{image}", command))
            lazy_times = {name: [seconds for seconds, _ in results] for name, results in lazy.items()}
            for kind, times in [("local", local), ("lazy", lazy_times)]:
                ours, theirs = (median(times[name]) for name in builds)
                report.figure(f"{label}, {kind}: this build", ours, "s")
                report.figure(f"{label}, {kind}: the release", theirs, "s")
                report.figure(f"{label}, {kind}: over the release", ours / theirs, at_most=1.1)
            ours, theirs = (max(size for _, size in lazy[name]) for name in builds)
            report.figure(f"{label}, lazy: fetched by the release", theirs, "MB")
            report.figure(f"{label}, lazy: fetched by this build", ours, "MB", at_most=theirs + 1)
        (work / "source").write_bytes(os.urandom(COPIED_MB * MB))
        rates = [copy_rates(binary, work / name, work / "source") for name, binary in builds.items()]
        for label, (ours, theirs), least in zip([f"cp of {COPIED_MB} MB into an instance", "the same on standard input"], zip(*rates), [3, 2]):
            report.figure(f"{label}: this build", ours, "MB/s")
            report.figure(f"{label}: the release", theirs, "MB/s")
            report.figure(f"{label}: over the release", ours / theirs, at_least=least)
    report.finish()


if __name__ == "__main__":
    main()
