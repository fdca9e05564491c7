"""Draws the README's chart, docs/start-times.svg, from the figures that the benchmarks have saved."""

import json
from pathlib import Path
from typing import NamedTuple

from harness import RESULTS

CHART = Path(__file__).resolve().parent.parent / "docs/start-times.svg"
WIDTH, LEFT, BAR, ROW = 760, 290, 400, 22


class Bar(NamedTuple):
    title: str
    benchmark: str
    label: str
    is_peer: bool = False


PANELS = {
    "With the image on the host": [
        Bar("QEMU alone, with a minimal initramfs", "boot", "the same with our board, kernel arguments and unpacked kernel", True),
        Bar("subfloor run --cold, which boots", "boot", "run --cold -- true"),
        Bar("subfloor run, from a template", "start", "run, from a template"),
        Bar("the same with a share", "start", "run with a share, from a template"),
        Bar("docker run --rm, on Subfloor", "docker", "docker run --rm"),
        Bar("a pod under runc, with no VM", "kubernetes", "with the image present: runc", True),
        Bar("a pod under Subfloor", "kubernetes", "with the image present: Subfloor"),
    ],
    "From an empty host, with an image of 726 MB at 200 Mbit/s": [
        Bar("a pod under runc, with no VM", "kubernetes", "from an empty node: runc", True),
        Bar("a pod under Subfloor, streamed", "kubernetes", "from an empty node: Subfloor"),
        Bar("run --lazy --warm, until systemd is up", "start", "run --lazy --warm"),
    ],
}


def saved_seconds(bar: Bar) -> float | None:
    path = RESULTS / f"{bar.benchmark}.json"
    figures = json.loads(path.read_text()) if path.exists() else []
    return next((figure["value"] for figure in figures if figure["label"] == bar.label), None)


def row(y: int, bar: Bar, seconds: float, longest: float) -> str:
    length, colour = round(BAR * seconds / longest), "#adb5bd" if bar.is_peer else "#1f6feb"
    return (
        f'<text x="24" y="{y}">{bar.title}</text><rect x="{LEFT}" y="{y - 12}" width="{length}" height="16" fill="{colour}"/>'
        f'<text x="{LEFT + length + 6}" y="{y}">{seconds:.{2 if seconds < 10 else 1}f} s</text>'
    )


def main() -> None:
    saved = {bar: saved_seconds(bar) for bars in PANELS.values() for bar in bars}
    times = {bar: seconds for bar, seconds in saved.items() if seconds is not None}
    if missing := {bar.benchmark for bar in saved.keys() - times.keys()}:
        return print(f"the chart is left as it is until these have run too: {', '.join(sorted(missing))}")
    lines: list[str] = []
    for title, bars in PANELS.items():
        lines.append(f'<text x="12" y="{(len(lines) + 1) * ROW}" font-weight="bold">{title}</text>')
        for bar in bars:
            lines.append(row((len(lines) + 1) * ROW, bar, times[bar], max(times[other] for other in bars)))
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{(len(lines) + 1) * ROW}" font-family="sans-serif" font-size="13">'
    CHART.write_text("\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *lines, "</svg>\n"]))


if __name__ == "__main__":
    main()
