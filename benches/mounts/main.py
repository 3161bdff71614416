"""Measures mendfs beside its peers. Run it through benches/run.sh."""

import argparse
import inspect
import os
from pathlib import Path

import features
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
        *features.PARTS,
    )
}
GROUPS = {"features": [part.__name__ for part in features.PARTS]}
OTHERS = """
each alone, with options of its own:
  kernels   Coding beside ISA-L.
  traffic   Repair among shard servers, counted on the wire."""


def main() -> None:
    listing = [f"  {name:9} {inspect.getdoc(it)}" for name, it in EXPERIMENTS.items()]
    listing += [f"  {name:9} Short for: {' '.join(parts)}" for name, parts in GROUPS.items()]
    parser = argparse.ArgumentParser(
        prog="benches/run.sh",
        epilog="\n".join(["experiments (all by default):", *listing, OTHERS]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--scratch", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--rounds", type=int, default=3, choices=range(1, 16), metavar="N")
    parser.add_argument("--mib", type=int, default=512, help="the file of `spinning`, `features`")
    parser.add_argument(
        "--readahead", type=int, action="append", metavar="KIB", help="in place of 128 and 2560"
    )
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw `peers` as SVG")
    parser.add_argument("--tree", type=Path, metavar="DIR", help="what `footprint` stores")
    parser.add_argument("--snapshots", type=int, default=1000, metavar="N", help="in place of 1000")
    parser.add_argument(
        "--files", type=int, default=1000, metavar="N", help="the smaller volumes of `snapshots`"
    )
    parser.add_argument("experiments", nargs="*", type=str.lower, metavar="EXPERIMENT")
    settings = parser.parse_args()
    settings.readahead = settings.readahead or [128, 2560]
    chosen = [part for name in settings.experiments for part in GROUPS.get(name, [name])]
    for name in set(chosen) - set(EXPERIMENTS):
        names = ", ".join([*EXPERIMENTS, *GROUPS])
        parser.error(f"no experiment is called {name!r}; choose from {names}")
    if settings.tree and not settings.tree.is_dir():
        parser.error(f"{settings.tree} is not a directory")
    if min(settings.mib, settings.snapshots, settings.files) < 1:
        parser.error("--mib, --snapshots and --files must be at least 1")
    usual = [name for name in EXPERIMENTS if name != "release" or "OLD" in os.environ]
    for name in chosen or usual:
        print(f"\n{name}: {inspect.getdoc(EXPERIMENTS[name])}\n", flush=True)
        EXPERIMENTS[name](settings)


main()
