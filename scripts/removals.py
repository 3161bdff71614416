#!/usr/bin/env python3
"""Takes each sync and each checksum check out of a copy of the source, and says what notices.

The copy is built once, and a variable picks the removal. It fails if one goes unnoticed.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent

# What is taken out, its file, the expression, and what stands in for it.
REMOVALS = [
    ("sync of a journal", "member/directory/folder/mod.rs", "        file.sync()?", "()"),
    (
        "sync of a new journal's folder",
        "member/directory/folder/mod.rs",
        "self.disk.sync_directory(&self.path)?",
        "()",
    ),
    ("sync of a draft", "member/directory/folder/draft.rs", "self.sync()?", "()"),
    (
        "sync after a rename",
        "member/directory/folder/draft.rs",
        "disk.sync_directory(self.path())?",
        "()",
    ),
    (
        "sync of a subfolder",
        "member/directory/folder/draft.rs",
        "disk.sync_directory(&self.path.join(subfolder.name()))?",
        "()",
    ),
    (
        "sync of the way to a subfolder",
        "member/directory/folder/draft.rs",
        "self.durable.lock().contains(&subfolder)",
        "true",
    ),
    ("sync of the way to a new member", "member/directory/mod.rs", "self.sync_ancestors()?", "()"),
    ("commit at fsync", "fs/mod.rs", "self.store.commit()?", "()"),
    (
        "checkpoint after recovery",
        "store/writer.rs",
        "self.write_first_root(turn, point)",
        "Ok(())",
    ),
    (
        "changes that a checkpoint carries over",
        "store/checkpoint.rs",
        "record.as_deref()",
        "None",
    ),
    (
        "checksum of a record",
        "member/envelope.rs",
        "u32::from_le_bytes(*stored) != checksum(covered)",
        "false",
    ),
    (
        "checksum of a journal part",
        "pool/replay.rs",
        "checksum(part) == head.part_checksum",
        "true",
    ),
    (
        "checksum of a block in a read",
        "pool/io/rows.rs",
        "shard.verify(row, frame)",
        "(frame.len() == FRAME).then_some(Verified(frame))",
    ),
    (
        "binding of a checksum to its shard",
        "member/shard.rs",
        "crc_fast::crc64_nvme(identity)",
        "0",
    ),
    (
        "checksum of a block in a repair",
        "exchange/message.rs",
        "shard.verify(row, frame)",
        "Some(Verified(frame))",
    ),
    (
        "checksum of aligned sums",
        "exchange/message.rs",
        "message[len..] != checksum(&message[..len]).to_le_bytes()",
        "false",
    ),
    ("digest of a rebuilt shard", "exchange/newcomer.rs", "self.digest != digest", "false"),
    (
        "digest of a salvaged shard",
        "repair/salvage.rs",
        "digest == segment.digest(target.0)",
        "true",
    ),
    ("header in a scrub", "pool/io/read.rs", "header[..] != shard.header()", "false"),
    (
        "checksum of a block in a scrub",
        "pool/io/read.rs",
        "shard.verify(*row, frame).is_none()",
        "false",
    ),
    ("digest in a scrub", "pool/io/read.rs", "digest != self.digest(index)", "false"),
]

SWITCH = """
fn removed(number: usize) -> bool {
    static CHOICE: std::sync::LazyLock<Option<usize>> =
        std::sync::LazyLock::new(|| std::env::var("REMOVAL").ok()?.parse().ok());
    *CHOICE == Some(number)
}
"""

# The first of these that fails gets the credit.
JUDGES = {
    "the simulation": "simulation::nothing_acknowledged_is_ever_lost",
    "the staged cases": "simulation::cases",
    "the tests of the exchange": "exchange::",
}


def replace(path: Path, old: str, new: str) -> None:
    text = path.read_text()
    if text.count(old) != 1:
        sys.exit(f"{path.name} has {old!r} {text.count(old)} times; update {Path(__file__).name}")
    path.write_text(text.replace(old, new))


def build(copy: Path) -> str:
    shutil.copytree(PROJECT, copy, ignore=shutil.ignore_patterns("target", ".git", "mnt", "disks"))
    for number, (_, file, check, instead) in enumerate(REMOVALS):
        instead = instead.replace("Verified", "crate::member::shard::Verified")
        switched = f"(if crate::removed({number}) {{ {instead} }} else {{ {check} }})"
        replace(copy / "src" / file, check, switched)
    replace(copy / "src/member/shard.rs", "struct Verified<'a>(", "struct Verified<'a>(pub ")
    replace(copy / "src/lib.rs", "mod cli;", f"#![allow(unused_parens)]\n{SWITCH}mod cli;")
    target = os.environ.get("CARGO_TARGET_DIR", PROJECT / "target")
    command = ["cargo", "test", "--lib", "--no-run", f"--target-dir={target}"]
    command.append("--message-format=json-render-diagnostics")
    lines = subprocess.check_output(command, cwd=copy, text=True).splitlines()
    return str(next(filter(None, (json.loads(line).get("executable") for line in lines))))


def first_to_fail(tests: str, removal: str) -> str | None:
    for judge, pattern in JUDGES.items():
        environment = os.environ | {"REMOVAL": removal}
        run = subprocess.run([tests, pattern], env=environment, capture_output=True, check=False)
        if run.returncode != 0:
            return judge
    return None


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        tests = build(Path(scratch) / "mendfs")
    if judge := first_to_fail(tests, "none"):
        sys.exit(f"with nothing removed, {judge} already fails")
    print("| Taken out | Noticed by |\n|---|---|")
    unnoticed = 0
    for number, (what, *_) in enumerate(REMOVALS):
        judge = first_to_fail(tests, str(number))
        unnoticed += judge is None
        print(f"| The {what} | {judge or 'NOTHING'} |", flush=True)
    sys.exit(unnoticed > 0)


main()
