#!/usr/bin/env python3
"""Fails if an import goes up the layers, or if two files import each other.

A module and its own submodules may name each other: that is how Rust spreads a type over files.
An import through a re-export counts for the file that defines the name. Tests are left out.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]

# From the bottom up. The layers of one rank know nothing of each other.
RANKS = [
    ["code", "system"],
    ["theory"],
    ["member"],
    ["exchange"],
    ["pool", "server"],
    ["store", "repair"],
    ["fs"],
    ["volume"],
    ["fuse"],
    ["daemon"],
    ["cli"],
]
RANK = {layer: rank for rank, layers in enumerate(RANKS) for layer in layers}


def read(source: Path) -> dict[Module, str]:
    """Each module's code, without its comments and tests."""
    modules = {}
    for file in source.rglob("*.rs"):
        module = tuple(
            part for part in file.relative_to(source).with_suffix("").parts if part != "mod"
        )
        if module[0] not in ("lib", "main", "simulation") and not {"tests", "contract"} & set(
            module
        ):
            code = re.sub(r"//.*", "", file.read_text())
            modules[module] = code.split("#[cfg(test)]\nmod tests {")[0]
    return modules


def paths(tree: str) -> Iterator[Module]:
    """Spells out a tree such as `a::{b, c::{d, e}}`."""
    if group := re.search(r"((?:\w+::)*)\{([^{}]*)\}", tree):
        items = [group[1] + item.strip() for item in group[2].split(",") if item.strip()]
        yield from paths(tree[: group.start()] + ",".join(items) + tree[group.end() :])
    else:
        yield from (tuple(path.split()[0].split("::")) for path in tree.split(",") if path.strip())


def uses(code: str) -> list[Module]:
    return [path for tree in re.findall(r"\buse\s+([\w:][^;]*);", code) for path in paths(tree)]


def definer(modules: dict[Module, str], here: Module, path: Module) -> Module | None:
    """The module that defines what `path` names, if it is one of this crate's."""
    if path[0] == "crate":
        here, path = (), path[1:]
    elif path[0] != "super" and (*here, path[0]) not in modules:
        return None
    for name in path:
        if name == "super":
            here = here[:-1]
        elif (*here, name) in modules:
            here = (*here, name)
        else:
            passed_on = (use for use in uses(modules.get(here, "")) if use[-1] == name)
            return next((definer(modules, here, use) for use in passed_on), here)
    return here


def faults(modules: dict[Module, str]) -> Iterator[str]:
    imports = set()
    for module, code in modules.items():
        inline = re.findall(
            r"\b(?:crate|super)(?:::\w+)+\b(?!::)", re.sub(r"pub\(in [^)]*\)", "", code)
        )
        for path in uses(code) + [tuple(path.split("::")) for path in inline]:
            if target := definer(modules, module, path):
                imports.add((module, target))
    for module, target in sorted(imports):
        names = "::".join(module), "::".join(target)
        is_nested = all(a == b for a, b in zip(module, target, strict=False))
        if module[0] != target[0] and RANK[target[0]] >= RANK[module[0]]:
            yield "{} imports {}, which is not below it".format(*names)
        elif module < target and (target, module) in imports and not is_nested:
            yield "{} and {} import each other".format(*names)


if __name__ == "__main__":
    source = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent.parent / "src"
    sys.exit("\n".join(faults(read(source))) or None)
