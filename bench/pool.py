"""The pool in an S3 server on loopback: what sharing saves, publishers racing gc, and what boot sets save."""

import json
import os
import random
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harness import CORPUS, MB, TOOLS, Report, corpus_image, run, scratch, subfloor, timed, tool
from slow_link import slow_link

SERVER = Path(__file__).resolve().parent.parent / "crates/support/testkit/src/s3.py"
SMALL_IMAGES = ["debian", "python", "node"]
RACE_SECONDS = 60
GUEST = ["--net", "none", "--boot", "--", "systemctl", "is-system-running", "--wait"]


@contextmanager
def s3_server() -> Iterator[str]:
    """Yields its host and port. From here on every client has static keys, and no other AWS setting."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(AWS_ACCESS_KEY_ID="testing", AWS_SECRET_ACCESS_KEY="testing", AWS_EC2_METADATA_DISABLED="true")
    with subprocess.Popen([TOOLS / "venv/bin/python", SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        assert server.stdout is not None
        yield f"127.0.0.1:{int(server.stdout.readline())}"


def url(host: str, prefix: str) -> str:
    return f"s3://bucket/{prefix}?endpoint=http://{host}"


def pool(store: Path, location: str, *arguments: str) -> Any:
    return json.loads(run(subfloor(store, "--json", "pool", "--url", location, *arguments)))


def make_image(layout: Path, tag: str, trees: list[Path]) -> str:
    """An image with each tree as a layer."""
    if not layout.exists():
        run([tool("umoci"), "init", "--layout", layout])
    run([tool("umoci"), "new", "--image", f"{layout}:{tag}"])
    for tree in trees:
        archive = layout.with_suffix(".tar")
        run([tool("tar"), "--sort=name", "-cf", archive, "-C", tree, "."])
        run([tool("umoci"), "raw", "add-layer", "--image", f"{layout}:{tag}", archive])
    return f"oci:{layout}:{tag}"


def sharing(report: Report, work: Path, host: str) -> None:
    shared, flat, store = url(host, "shared"), url(host, "flat"), work / "store"
    published = [pool(store, shared, "publish", corpus_image(tag), tag) for tag in SMALL_IMAGES]
    layers = [layer for image in published for layer in image["layers"]]
    base_uploads = sum(layer["uploaded"] for layer in layers if layer["diff_id"] == layers[0]["diff_id"])
    report.figure("uploads of the base layer", base_uploads, at_most=1)

    flattened = []
    for tag in SMALL_IMAGES:
        run([tool("umoci"), "raw", "unpack", "--image", f"{CORPUS}:{tag}", work / tag])
        flattened += pool(store, flat, "publish", make_image(work / "flat", tag, [work / tag]), tag)["layers"]
    ours, theirs = (sum(layer["size_bytes"] for layer in group if layer["uploaded"]) for group in (layers, flattened))
    report.figure("debian, python and node: layers", ours / MB, "MB")
    report.figure("each flattened to one layer of the same form", theirs / MB, "MB")
    report.figure("saved", 100 - 100 * ours / theirs, "%", at_least=45)
    ours, theirs = (pool(store, location, "ls")["used_bytes"] for location in (shared, flat))
    report.figure("saved, counting the one kernel that both pools hold", 100 - 100 * ours / theirs, "%")


def race(report: Report, work: Path, host: str) -> None:
    """Publishers keep coming back to a few layers, about when those fall due."""
    location, trees = url(host, "race"), [work / f"layer-{number}" for number in range(8)]
    for tree in trees:
        tree.mkdir()
        (tree / tree.name).write_bytes(os.urandom(100_000))
    images = [make_image(work / "race", str(number), [trees[number], trees[(number + 1) % 8]]) for number in range(8)]
    deadline = time.monotonic() + RACE_SECONDS

    def publish(number: int) -> tuple[int, int]:
        choices, name, published, broken = random.Random(number), f"image-{number}", 0, 0
        while time.monotonic() < deadline:
            pool(work / "store", location, "publish", choices.choice(images), name)
            time.sleep(choices.uniform(0, 0.5))
            # A new store, which has to read the end of every layer.
            reader = work / f"reader-{number}"
            command = subfloor(reader, "image", "inspect", f"pool:{location}#{name}")
            broken += subprocess.run(command, stdout=subprocess.DEVNULL).returncode != 0
            shutil.rmtree(reader)
            pool(work / "store", location, "rm", name)
            published += 1
        return published, broken

    def collect() -> int:
        removed = 0
        while time.monotonic() < deadline:
            removed += len(pool(work / "store", location, "gc", "--grace", "1s")["removed"])
        return removed

    pool(work / "store", location, "publish", images[0], "image-0")
    with ThreadPoolExecutor(5) as threads:
        collectors = [threads.submit(collect) for _ in range(2)]
        published, broken = map(sum, zip(*threads.map(publish, range(3))))
    report.figure(f"images published by 3 publishers in {RACE_SECONDS} s", published)
    report.figure("items removed meanwhile by 2 runs of gc --grace 1s", sum(c.result() for c in collectors), at_least=1)
    report.figure("images that lacked a layer", broken, at_most=0)


def boot_sets(report: Report, work: Path, host: str) -> None:
    location, store = url(host, "boot"), work / "store"
    for tag in ["base", "full"]:
        timing = timed(subfloor(store, "pool", "--url", location, "publish", corpus_image(tag), tag))
        report.figure(f"publishing {tag}", timing.seconds, "s")
    report.figure("its peak memory", timing.peak_mb, "MB")

    def cold_boot(label: str) -> int:
        with slow_link(host) as link, scratch() as cold:
            timing = timed(subfloor(cold, "run", f"pool:{url(link.host, 'boot')}#full", *GUEST))
            size, requests = link.take_counts()
        report.figure(f"cold systemd boot of full, {label}", requests, "req.")
        report.figure("  fetched", size / MB, "MB")
        report.figure("  time", timing.seconds, "s")
        return requests

    without = cold_boot("no boot sets")
    run(subfloor(store, "image", "profile", f"pool:{location}#base", *GUEST))
    report.figure("requests with boot sets over those without", cold_boot("only base profiled") / without, at_most=0.5)


def main() -> None:
    report = Report("pool")
    os.environ["SUBFLOOR_ACCEL"] = "emulation"
    for part in [sharing, race, boot_sets]:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with scratch() as work, s3_server() as host:
                part(report, work, host)
    report.finish()


if __name__ == "__main__":
    main()
