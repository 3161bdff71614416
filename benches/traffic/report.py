"""Turns the samples of run.sh into a table and a chart, and checks the targets."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

COLOURS = {
    "individual": "#c3c7cd",
    "forward": "#7d8590",
    "cooperative": "#1f6fc4",
    "aligned": "#e08a1e",
}
TOLERANCE = 0.05
MOUNT_SHARE = 0.02
# How much faster than forward a cooperative repair must be, by (k, m, r).
SPEED_UPS = {(4, 2, 2): 1.4, (10, 4, 4): 2.5}


@dataclass(frozen=True)
class Sample:
    """One repair. Traffic is in shard sizes."""

    k: int
    m: int
    r: int
    strategy: str
    ran: str
    traffic: float
    mount_share: float
    seconds: float

    @staticmethod
    def parse(line: str) -> "Sample":
        raw = json.loads(line)
        links = [
            (after[0] - before[0], after[1] - before[1])
            for before, after in zip(raw["before"], raw["after"], strict=True)
        ]
        # Every byte is sent once, so this counts it once, acknowledgements and all.
        total = sum(sent for _, sent in links)
        return Sample(
            k=raw["k"],
            m=raw["m"],
            r=raw["r"],
            strategy=raw["strategy"],
            ran=raw["report"]["strategy"],
            traffic=total / (raw["report"]["rebuilt_bytes"] / raw["r"]),
            mount_share=sum(links[0]) / total,
            seconds=raw["end"] - raw["start"],
        )

    @property
    def case(self) -> tuple[int, int, int]:
        return self.k, self.m, self.r

    @property
    def theory(self) -> tuple[float, float]:
        """The least and the most that the strategy should move."""
        k, r = self.k, self.r
        if self.strategy != "aligned":
            exact = k * r if self.strategy == "individual" else k + r - 1
            return exact, exact
        least = r * (k + r) / (r + 1)
        # Beyond eight shards, a helper may have to send a newcomer two slices for one sum.
        return least, least + (r / (r + 1) if k + self.m > 8 else 0)

    @property
    def bound(self) -> float:
        """The cut-set bound, with every survivor as a helper."""
        return self.r * (self.k + self.m - 1) / self.m


def speed_up(sample: Sample, samples: list[Sample]) -> float:
    forward = next(s for s in samples if s.case == sample.case and s.strategy == "forward")
    return forward.seconds / sample.seconds


def table(samples: list[Sample]) -> Iterator[str]:
    yield (
        "| Code | Lost | Strategy | Measured | Theory | Bound "
        "| Mount's share | Seconds | Speed against forward |"
    )
    yield "|---|--:|---|--:|--:|--:|--:|--:|--:|"
    for s in samples:
        theory = " to ".join(f"{value:.3g}" for value in sorted(set(s.theory)))
        yield (
            f"| {s.k}+{s.m} | {s.r} | {s.strategy} | {s.traffic:.2f} | {theory} | {s.bound:.3g} "
            f"| {s.mount_share:.2%} | {s.seconds:.2f} | {speed_up(s, samples):.2f} |"
        )


def misses(samples: list[Sample]) -> Iterator[str]:
    for s in samples:
        name = f"{s.k}+{s.m} with {s.r} lost, {s.strategy}"
        least, most = s.theory
        if s.ran != s.strategy:
            yield f"{name}: the repair was {s.ran}"
        if not least * (1 - TOLERANCE) <= s.traffic <= most * (1 + TOLERANCE):
            yield f"{name}: {s.traffic:.2f} shard sizes is not within {TOLERANCE:.0%} of theory"
        if s.mount_share >= MOUNT_SHARE:
            yield f"{name}: the mount carried {s.mount_share:.1%}"
        if s.strategy == "cooperative" and speed_up(s, samples) < SPEED_UPS.get(s.case, 0):
            yield f"{name}: {speed_up(s, samples):.2f} times forward, not {SPEED_UPS[s.case]}"


GROUP, BAR, PLOT, MARGIN = 116, 25, 170, 52


def text(x: float, y: float, words: str, extra: str = 'text-anchor="middle"') -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {extra}>{words}</text>'


def line(x1: float, x2: float, y: float, style: str) -> str:
    return f'<path d="M{x1:.1f} {y:.1f}H{x2:.1f}" {style}/>'


BOUND_STYLE = 'stroke="#111" stroke-width="1.5" stroke-dasharray="5 2"'


def panel(
    samples: list[Sample],
    left: float,
    floor: float,
    value: Callable[[Sample], float],
    bound: bool,
) -> Iterator[str]:
    """One code: a group of bars for each number of lost members."""
    width, highest = samples[0].m * GROUP, max(map(value, samples))
    power = 10.0 ** math.floor(math.log10(highest / 5))
    step = next(power * n for n in (1, 2, 5, 10) if highest <= 5 * power * n)
    steps = math.ceil(highest / step)
    scale = PLOT / (steps * step)
    for tick in (step * n for n in range(steps + 1)):
        yield line(left, left + width, floor - tick * scale, 'stroke="#e3e5e8"')
        yield text(left - 6, floor - tick * scale + 4, f"{tick:g}", 'text-anchor="end"')
    for r in range(1, samples[0].m + 1):
        group, middle = [s for s in samples if s.r == r], left + (r - 0.5) * GROUP
        start = middle - len(group) * BAR / 2
        for place, s in enumerate(group):
            x, height = start + place * BAR, value(s) * scale
            yield (
                f'<rect x="{x + 1:.1f}" y="{floor - height:.1f}" width="{BAR - 2}" '
                f'height="{height:.1f}" fill="{COLOURS[s.strategy]}"/>'
            )
            small = 'text-anchor="middle" font-size="9"'
            yield text(x + BAR / 2, floor - height - 5, f"{value(s):.1f}", small)
        if bound:
            y = floor - group[0].bound * scale
            yield line(start - 4, start + len(group) * BAR + 4, y, BOUND_STYLE)
        yield text(middle, floor + 16, f"{r} lost")


def chart(samples: list[Sample]) -> Iterator[str]:
    codes = sorted({(s.k, s.m) for s in samples})
    width = max(640, sum(MARGIN + m * GROUP for _, m in codes) + 16)
    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} 560" '
        'font-family="sans-serif" font-size="12" fill="#24292f">'
    )
    yield "<title>Traffic and time of repairs among shard servers</title>"
    yield f'<rect width="{width}" height="560" fill="#fff"/>'
    for place, (name, colour) in enumerate(COLOURS.items()):
        yield f'<rect x="{16 + place * 110}" y="14" width="12" height="12" fill="{colour}"/>'
        yield text(33 + place * 110, 24, name, "")
    yield line(456, 482, 20, BOUND_STYLE)
    yield text(488, 24, "cut-set bound", "")
    bold = 'font-weight="bold" font-size="14"'
    yield text(16, 56, "Bytes on the wire, in shard sizes", bold)
    yield text(16, 316, "Seconds", bold)
    left = 0
    for k, m in codes:
        left += MARGIN
        own = [s for s in samples if (s.k, s.m) == (k, m)]
        for floor in (270, 530):
            yield text(
                left + m * GROUP / 2,
                floor - PLOT - 18,
                f"{k}+{m}",
                f'text-anchor="middle" {bold}',
            )
        yield from panel(own, left, 270, lambda s: s.traffic, bound=True)
        yield from panel(own, left, 530, lambda s: s.seconds, bound=False)
        left += m * GROUP
    yield "</svg>"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--svg", type=Path, required=True, help="where to write the chart")
    parser.add_argument("samples", type=Path, nargs="+", help="files from run.sh")
    args = parser.parse_args()
    try:
        lines = [line for path in args.samples for line in path.read_text().splitlines()]
        samples = sorted(map(Sample.parse, lines), key=lambda s: s.case)
        args.svg.write_text("\n".join(chart(samples)) + "\n")
    except (OSError, ValueError, KeyError) as error:
        sys.exit(f"cannot report on the samples: {error!r}; run run.sh again")
    print("\n".join(table(samples)))
    missed = list(misses(samples))
    for miss in missed:
        print(f"missed: {miss}", file=sys.stderr)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
