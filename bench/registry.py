"""`registry serve` and `registry gc` beside docker-registry.

    registry.py [PART...]       serve, gc or s3; all of them by default
"""

import hashlib
import json
import os
import re
import statistics
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from counting_bucket import counting_bucket
from harness import (
    BINARY, Report, Timing, await_registry, background, corpus_image, docker_registry, free_port,
    run, scratch, timed, tool,
)  # fmt: skip

ROUNDS = 3
SMALL, LARGE = 10_000, 100_000
BLOBS_AN_IMAGE = 10
REPOSITORIES = 100
MANIFEST = "application/vnd.oci.image.manifest.v1+json"

RANGES_SCRIPT = """
request = function()
  local start = math.random(0, %d) * 65536
  return wrk.format(nil, nil, {Range = "bytes=" .. start .. "-" .. start + 65535})
end
"""


@contextmanager
def our_registry(directory: Path) -> Iterator[str]:
    host = f"127.0.0.1:{free_port()}"
    with background([BINARY, "registry", "serve", "--root", directory, "--listen", host]):
        await_registry(host)
        yield host


def copy(source: str, target: str) -> float:
    plain = ["--src-tls-verify=false", "--dest-tls-verify=false"]
    return timed([tool("skopeo"), "--insecure-policy", "copy", "--quiet", *plain, source, target]).seconds


def range_rate(host: str, work: Path) -> float:
    manifest = json.loads(run([tool("skopeo"), "inspect", "--raw", "--tls-verify=false", f"docker://{host}/full"]))
    layer = max(manifest["layers"], key=lambda layer: layer["size"])
    (work / "ranges.lua").write_text(RANGES_SCRIPT % (layer["size"] // 65536 - 1))
    url = f"http://{host}/v2/full/blobs/{layer['digest']}"
    output = run([tool("wrk"), "-t1", "-c64", "-d2s", "--timeout=10s", "-s", work / "ranges.lua", url])
    if "Non-2xx" in output or "Socket errors" in output:
        sys.exit(f"range reads failed:\n{output}")
    return float(re.findall(r"Requests/sec:\s+(\S+)", output)[0])


def serve(report: Report) -> None:
    """Medians, with the two registries taking turns. Pulls go to memory, so that the client's disk plays no part."""
    samples: list[list[list[float]]] = [[[], [], []], [[], [], []]]
    for _ in range(ROUNDS):
        with scratch() as work, docker_registry(work / "theirs") as one, our_registry(work / "ours") as other:
            for host, (pushes, _, rates) in zip([one, other], samples):
                pushes.append(copy(corpus_image("full"), f"docker://{host}/full"))
                rates.append(range_rate(host, work))
            for host, (_, pulls, _) in [*zip([one, other], samples)] * 2:
                with tempfile.TemporaryDirectory(dir="/dev/shm") as pulled:
                    pulls.append(copy(f"docker://{host}/full", f"dir:{pulled}"))
    theirs, ours = (list(map(statistics.median, columns)) for columns in samples)
    labels = [("skopeo pushes full", "s"), ("skopeo pulls full", "s"), ("64 KiB ranges", "1/s")]
    for index, (what, unit) in enumerate(labels):
        report.figure(f"{what}: docker-registry", theirs[index], unit)
        report.figure(f"{what}: subfloor", ours[index], unit)
    report.figure("push speed over docker-registry's", theirs[0] / ours[0], at_least=1)
    report.figure("pull speed over docker-registry's", theirs[1] / ours[1], at_least=1)
    report.figure("range rate at 64 connections over docker-registry's", ours[2] / theirs[2], at_least=2)


def objects(blobs: int, one_in: int) -> Iterator[tuple[str, bytes]]:
    """A registry's keys and contents. One in so many images has been deleted through the API, and left its blobs."""

    def blob(content: bytes) -> tuple[str, tuple[str, bytes]]:
        digits = hashlib.sha256(content).hexdigest()
        return digits, (f"docker/registry/v2/blobs/sha256/{digits[:2]}/{digits}/data", content)

    for image in range(blobs // BLOBS_AN_IMAGE):
        number, version = image % REPOSITORIES, image // REPOSITORIES
        repository = f"docker/registry/v2/repositories/team{number % 10}/app{number}"
        descriptors = []
        for content in (f"{image} {part}".encode() for part in range(BLOBS_AN_IMAGE - 1)):
            digits, data = blob(content)
            kind = "application/vnd.oci.image." + ("layer.v1.tar" if descriptors else "config.v1+json")
            descriptors.append({"mediaType": kind, "digest": f"sha256:{digits}", "size": len(content)})
            yield from [data, (f"{repository}/_layers/sha256/{digits}/link", f"sha256:{digits}".encode())]
        manifest = {"schemaVersion": 2, "mediaType": MANIFEST, "config": descriptors[0], "layers": descriptors[1:]}
        digits, data = blob(json.dumps(manifest).encode())
        yield data
        if version % one_in != 0:
            tag = f"tags/v{version}"
            for link in [f"revisions/sha256/{digits}", f"{tag}/current", f"{tag}/index/sha256/{digits}"]:
                yield f"{repository}/_manifests/{link}/link", f"sha256:{digits}".encode()


@contextmanager
def default_ext4() -> Iterator[Path]:
    """A filesystem of its own. One without a journal that discards as it deletes would time only its device."""
    with scratch() as work:
        (work / "mounted").mkdir()
        options = ["-q", "-N", "1200000", "-E", "lazy_itable_init=0,lazy_journal_init=0"]
        run([tool("mkfs.ext4"), *options, work / "image", "8G"])
        run([tool("mount"), "-o", "loop", work / "image", work / "mounted"])
        try:
            yield work / "mounted"
        finally:
            run([tool("umount"), work / "mounted"])


def plant(root: Path, blobs: int, one_in: int) -> Path:
    for key, content in objects(blobs, one_in):
        path = f"{root}/{key}"
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "wb", buffering=0) as file:
            file.write(content)
    return root


def collect(root: str | Path, blobs: int, one_in: int) -> Timing:
    timing = timed([BINARY, "--json", "registry", "gc", "--root", root, "--grace", "0"])
    found = json.loads(timing.output)
    if (found["deleted_blobs"], found["kept_blobs"]) != (blobs // one_in, blobs - blobs // one_in):
        sys.exit(f"gc got it wrong: {found}")
    return timing


def collect_theirs(work: Path, one_in: int) -> Timing:
    plant(work / "data", LARGE, one_in)
    with docker_registry(work):
        pass  # That writes its config.
    timing = timed([tool("docker-registry"), "garbage-collect", work / "config.yml"])
    if f"{LARGE - LARGE // one_in} blobs marked, {LARGE // one_in} blobs" not in timing.output:
        sys.exit("docker-registry did not find the same garbage")
    return timing


def gc(report: Report) -> None:
    # With half garbage, the time is that of the kernel's deletions.
    for share, one_in, least in [("a tenth", 10, 5), ("half", 2, None)]:
        with default_ext4() as work:
            theirs = collect_theirs(work / "theirs", one_in)
            small, large = (collect(plant(work / str(blobs), blobs, one_in), blobs, one_in) for blobs in [SMALL, LARGE])
        label = f"gc of 100,000 blobs, {share} garbage"
        report.figure(f"{label}: docker-registry", theirs.seconds, "s")
        report.figure(f"{label}: subfloor", large.seconds, "s")
        report.figure(f"{label}: speed over docker-registry's", theirs.seconds / large.seconds, at_least=least)
        report.figure(f"{label}: time a blob over that at 10,000", large.seconds / small.seconds / 10, at_most=1.5)
        report.figure(f"{label}: memory", large.peak_mb, "MB", at_most=300)


def s3(report: Report) -> None:
    os.environ.update(AWS_ACCESS_KEY_ID="testing", AWS_SECRET_ACCESS_KEY="testing")
    with counting_bucket(dict(objects(LARGE, 2))) as (url, counts):
        timing = collect(url, LARGE, 2)
    for kind, count in sorted(counts.items()):
        report.figure(f"gc of 100,000 blobs in a bucket: {kind} requests", count)
    report.figure("gc memory at 100,000 in a bucket", timing.peak_mb, "MB", at_most=300)


def main() -> None:
    report = Report("registry")
    for part in [serve, gc, s3]:
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part(report)
    report.finish()


if __name__ == "__main__":
    main()
