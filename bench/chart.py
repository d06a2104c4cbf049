"""Draws the medians that `run.py --json` wrote, as SVG on standard output."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

TITLES = {
    "many": "64 in flight, 64 bytes",
    "one": "1 in flight, 64 bytes",
    "large": "4 in flight, 1 MiB",
}
#: Each of ours, and then its peers.
GROUPS = [
    ["Python", "grpcio", "PyPI tchannel"],
    ["Node", "grpc-js", "npm tchannel"],
    ["Go", "grpc-go", "tchannel-go"],
    ["C"],
    ["Rust", "Bare TCP"],
]
LABELS, PANEL, BAR, ROW = 110, 250, 170, 20


def rows() -> Iterator[tuple[str, bool, int]]:
    """Each title, whether it is ours, and how far down it stands."""
    y = 46
    for group in GROUPS:
        for title in group:
            yield title, title == group[0], y
            y += ROW
        y += ROW // 2


def panel(x: int, heading: str, rates: Mapping[str, float]) -> Iterator[str]:
    yield f'<text x="{x}" y="22" font-weight="bold">{heading}: calls/s</text>'
    most = max(rates[title] for title, _, _ in rows())
    for title, ours, y in rows():
        width, fill = max(1, BAR * rates[title] / most), "#0b62c4" if ours else "#9aa3ad"
        yield f'<rect x="{x}" y="{y - 12}" width="{width:.0f}" height="15" fill="{fill}"/>'
        yield f'<text x="{x + width + 5:.0f}" y="{y}">{rates[title]:,.0f}</text>'


def main() -> None:
    medians = json.loads(Path(sys.argv[1]).read_text())
    width, height = LABELS + PANEL * len(TITLES), max(y for _, _, y in rows()) + ROW
    print(f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}">')
    print('<rect width="100%" height="100%" fill="white"/>')
    print('<g font-family="sans-serif" font-size="12">')
    for title, ours, y in rows():
        print(f'<text x="10" y="{y}" font-weight="{"bold" if ours else "normal"}">{title}</text>')
    for index, (load, heading) in enumerate(TITLES.items()):
        print(*panel(LABELS + index * PANEL, heading, medians[load]), sep="\n")
    print("</g></svg>")


main()
