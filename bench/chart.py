"""Draws target/bench/performance.svg from the figures that the benchmarks have saved."""

import json
from typing import NamedTuple

from harness import RESULTS

CHART = RESULTS / "performance.svg"
WIDTH, LEFT, BAR, ROW = 760, 250, 280, 46


class Pair(NamedTuple):
    benchmark: str
    title: str
    ours: str
    theirs: str
    peer: str


PAIRS = [
    Pair("convert", "To EROFS", "image export", "igzip | mkfs.erofs", "igzip | mkfs.erofs"),
    Pair("ext4", "To ext4", "full: image export --format ext4", "full: umoci raw unpack, then mke2fs -d", "umoci, mke2fs"),
    Pair("boot", "Boot and run", "run --cold -- true", "the same with our board, kernel arguments and unpacked kernel", "QEMU, tuned alike"),
    Pair("transfer", "Pull and convert, loopback", "loopback: image pull of the same image", "loopback: skopeo copy, then mkfs.erofs", "skopeo, mkfs.erofs"),
    Pair("transfer", "Pull and convert, slow link", "slow link: image pull of the same image", "slow link: skopeo copy, then mkfs.erofs", "skopeo, mkfs.erofs"),
    Pair("lazy", "Cold lazy systemd boot", "systemd boot with a boot set, chunked: time", "warm local systemd boot", "warm local boot"),
    Pair("lazy", "NBD reads of 4 KiB", "cached NBD reads of 4k: subfloor", "cached NBD reads of 4k: nbdkit file", "nbdkit"),
    Pair("lazy", "NBD reads of 1 MiB", "cached NBD reads of 1m: subfloor", "cached NBD reads of 1m: nbdkit file", "nbdkit"),
    Pair("registry", "Registry: 64 KiB ranges", "64 KiB ranges: subfloor", "64 KiB ranges: docker-registry", "docker-registry"),
    Pair("registry", "Registry: gc, a tenth garbage", "gc of 100,000 blobs, a tenth garbage: subfloor", "gc of 100,000 blobs, a tenth garbage: docker-registry", "docker-registry"),
    Pair("registry", "Registry: gc, half garbage", "gc of 100,000 blobs, half garbage: subfloor", "gc of 100,000 blobs, half garbage: docker-registry", "docker-registry"),
]  # fmt: skip


def bar(y: int, share: float, colour: str, caption: str) -> str:
    length = round(BAR * share)
    return f'<rect x="{LEFT}" y="{y}" width="{length}" height="16" fill="{colour}"/><text x="{LEFT + length + 6}" y="{y + 12}">{caption}</text>'


def row(y: int, pair: Pair) -> str | None:
    """Nothing if its benchmark has not been run."""
    path = RESULTS / f"{pair.benchmark}.json"
    figures = {figure["label"]: figure for figure in json.loads(path.read_text())} if path.exists() else {}
    if pair.ours not in figures or pair.theirs not in figures:
        return None
    ours, theirs, unit = figures[pair.ours]["value"], figures[pair.theirs]["value"], figures[pair.ours]["unit"]
    is_time, longest = unit == "s", max(ours, theirs)

    def shown(value: float) -> str:
        return f"{value:.1f} s" if is_time else f"{value:,.0f}{unit.replace('1/', ' /')}"

    return (
        f'<text x="12" y="{y + 13}" font-weight="bold">{pair.title}</text>'
        f'<text x="12" y="{y + 30}" fill="#666">{"shorter" if is_time else "longer"} is better</text>'
        + bar(y, ours / longest, "#1f6feb", f"{shown(ours)}, Subfloor")
        + bar(y + 18, theirs / longest, "#adb5bd", f"{shown(theirs)}, {pair.peer}")
    )


def main() -> None:
    rows = [row(12 + number * ROW, pair) for number, pair in enumerate(PAIRS)]
    missing = {pair.benchmark for pair, drawn in zip(PAIRS, rows) if drawn is None}
    if missing:
        return print(f"the chart is left as it is until these have run too: {', '.join(sorted(missing))}")
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{12 + len(rows) * ROW}" font-family="sans-serif" font-size="13">'
    CHART.write_text("\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *filter(None, rows), "</svg>\n"]))


if __name__ == "__main__":
    main()
