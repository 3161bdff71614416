"""Measures mendfs beside its peers. Run it through scripts/bench.sh."""

import argparse
import inspect
import os
from pathlib import Path

import lateness
import losses
import scale
import speed
import spinning

import volume

EXPERIMENTS = {
    experiment.__name__: experiment
    for experiment in (
        speed.peers,
        speed.release,
        losses.degraded,
        losses.rebuild,
        losses.busy,
        lateness.hung,
        lateness.slow,
        spinning.spinning,
        spinning.wide,
        spinning.yielding,
        spinning.rewriting,
        spinning.crowd,
        volume.tenfold,
        volume.million,
        scale.scale,
        volume.churn,
        volume.listing,
        volume.space,
    )
}


def main() -> None:
    listing = [f"  {name:9} {inspect.getdoc(it)}" for name, it in EXPERIMENTS.items()]
    parser = argparse.ArgumentParser(
        prog="bench.sh",
        epilog="\n".join(["experiments (all by default):", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--scratch", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--rounds", type=int, default=3, choices=range(1, 16), metavar="N")
    parser.add_argument("--mib", type=int, default=512, help="the large file of `spinning`")
    parser.add_argument(
        "--readahead", type=int, action="append", metavar="KIB", help="in place of 128 and 2560"
    )
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw `peers` as SVG")
    parser.add_argument("experiments", nargs="*", type=str.lower, metavar="EXPERIMENT")
    settings = parser.parse_args()
    settings.readahead = settings.readahead or [128, 2560]
    for name in set(settings.experiments) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {name!r}; choose from {', '.join(EXPERIMENTS)}")
    usual = [name for name in EXPERIMENTS if name != "release" or "OLD" in os.environ]
    for name in settings.experiments or usual:
        print(f"\n{name}: {inspect.getdoc(EXPERIMENTS[name])}\n", flush=True)
        EXPERIMENTS[name](settings)


main()
