"""`image export` of `full` to EROFS, beside igzip piped into mkfs.erofs for each layer."""

import json
import shlex
import subprocess
import sys
from pathlib import Path
from statistics import median

from harness import CORPUS, MB, Report, corpus_image, run, scratch, subfloor, timed, tool

ROUNDS = 3


def layer_paths(tag: str) -> list[Path]:
    manifest = json.loads(run([tool("skopeo"), "inspect", "--raw", corpus_image(tag)]))
    return [CORPUS / "blobs" / layer["digest"].replace(":", "/") for layer in manifest["layers"]]


def first_line(*command: str) -> str:
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout.splitlines()[0]


def peer_script(layers: list[Path], directory: Path) -> str:
    pipeline = "igzip -dc {} | mkfs.erofs --quiet --aufs --tar=f -zlz4 --workers=$(nproc) {}"
    return "; ".join(
        pipeline.format(shlex.quote(str(layer)), shlex.quote(f"{directory}/{number}.erofs")) for number, layer in enumerate(layers)
    )


def main() -> None:
    report = Report("convert")
    mkfs = tool("mkfs.erofs")
    if "--workers" not in subprocess.run([mkfs, "--help"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout:
        sys.exit(f"{mkfs} is too old to compare with: put erofs-utils 1.9 or later, built with threads, first on PATH")
    report.note(f"peers: {first_line(mkfs, '--version')}; {first_line(tool('igzip'), '--version')}")
    layers = layer_paths("full")
    for layer in layers:
        layer.read_bytes()

    ours, theirs = [], []
    for _ in range(ROUNDS):
        with scratch() as directory:
            theirs.append(timed(["bash", "-eo", "pipefail", "-c", peer_script(layers, directory)]))
            their_size = sum(file.stat().st_size for file in directory.iterdir())
        with scratch() as directory:
            output = directory / "full.erofs"
            ours.append(timed(subfloor(directory / "store", "image", "export", corpus_image("full"), "-o", output)))
            our_size = output.stat().st_size

    our_time, their_time = (median(timing.seconds for timing in timings) for timings in (ours, theirs))
    report.figure("igzip | mkfs.erofs", their_time, "s")
    report.figure("image export", our_time, "s")
    report.figure("image export, processor time", median(timing.cpu_seconds for timing in ours), "s")
    report.figure("image export over the peer's time", our_time / their_time, at_most=0.8)
    report.figure("the peer's images", their_size / MB, "MB")
    report.figure("our image", our_size / MB, "MB", at_most=their_size / MB)
    report.figure("peak memory", max(timing.peak_mb for timing in ours), "MB", at_most=256)
    report.finish()


if __name__ == "__main__":
    main()
