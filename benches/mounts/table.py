"""Medians of several rounds, printed as Markdown or drawn as SVG."""

import math
import statistics
from collections import defaultdict
from xml.sax.saxutils import escape

from workloads import Figures

COLOURS = ["#1b6ca8", "#7fb8de", "#c8553d", "#8a8a8a"]


class Table:
    def __init__(self) -> None:
        self.rounds: dict[str, list[Figures]] = defaultdict(list)

    def add(self, column: str, figures: Figures) -> None:
        self.rounds[column].append(figures)

    def rows(self) -> list[str]:
        return list(next(iter(self.rounds.values()))[0])

    def median(self, column: str, row: str) -> float:
        """Not a number where the column has no such row."""
        return statistics.median(figures.get(row, math.nan) for figures in self.rounds[column])

    def print(self, *ratios: tuple[str, str]) -> None:
        heads = [*self.rounds, *(f"{above} / {below}" for above, below in ratios)]
        print("| |", " | ".join(heads), "|\n|---" + "|--:" * len(heads) + "|")
        for row in self.rows():
            cells = [number(self.median(column, row)) for column in self.rounds]
            cells += [f"{self.median(a, row) / self.median(b, row):.2f}" for a, b in ratios]
            cells = ["" if cell == "nan" else cell for cell in cells]
            print(f"| {row} |", " | ".join(cells), "|", flush=True)

    def chart(self, base: str) -> str:
        """Each column as a multiple of `base`, on a scale of powers of two."""
        left, top, step, pitch, lowest, highest = 220, 64, 50, 34, -7, 4
        bottom = top + pitch * len(self.rows())

        def x(ratio: float) -> float:
            return left + step * (min(max(math.log2(ratio), lowest), highest) - lowest)

        def text(x: float, y: float, words: str, anchor: str = "start") -> str:
            return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(words)}</text>'

        parts = [text(16, 24, f"Speed as a multiple of {base}; further right is faster")]
        for power in range(lowest, highest + 1):
            at, colour = x(2.0**power), "#222" if power == 0 else "#ddd"
            parts.append(f'<path d="M{at} {top}V{bottom}" stroke="{colour}"/>')
            label = f"1/{2**-power}" if power < 0 else str(2**power)
            parts.append(text(at, bottom + 18, label, "middle"))
        for line, row in enumerate(self.rows()):
            parts.append(text(left - 12, top + pitch * line + 21, row, "end"))
        columns = [column for column in self.rounds if column != base]
        for place, (column, colour) in enumerate(zip(columns, COLOURS, strict=False)):
            parts.append(f'<path d="M{left + 150 * place} 40h12v10h-12z" fill="{colour}"/>')
            parts.append(text(left + 150 * place + 18, 50, column))
            for line, row in enumerate(self.rows()):
                end = x(self.median(column, row) / self.median(base, row))
                y = top + pitch * line + 5 + 8 * place
                parts.append(f'<path d="M{x(1)} {y}H{end:.1f}v7H{x(1)}z" fill="{colour}"/>')
        size = f'width="{x(2.0**highest) + 24:.0f}" height="{bottom + 32}"'
        style = 'font-family="sans-serif" font-size="13"'
        head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>'
        paper = '<rect width="100%" height="100%" fill="white"/>'
        return "\n".join([head, paper, *parts, "</svg>\n"])


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
