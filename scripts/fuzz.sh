#!/usr/bin/env bash
# Usage: scripts/fuzz.sh [SECONDS] [TARGET...]
# Fuzzes each target, or else all of them, for that long. It needs `cargo install cargo-fuzz`.
# What it learns stays in fuzz/corpus. An input that fails goes to fuzz/artifacts/TARGET; once the
# bug is fixed, keep it in tests/fixtures/fuzz/TARGET.
set -euo pipefail
cd "$(dirname "$0")/.."

seconds=60
if [[ ${1-} =~ ^[0-9]+$ ]]; then
    seconds=$1
    shift
fi

# The versions that mendfs itself is built with.
[[ fuzz/Cargo.lock -nt Cargo.lock ]] || cp Cargo.lock fuzz/
# Sanitizers need a nightly compiler.
cargo fuzz build --sanitizer none --codegen-units 64 --target-dir fuzz/target parsers
fuzzer=fuzz/target/$(rustc --print host-tuple)/release/parsers

targets=("$@")
(($#)) || mapfile -t targets < <(MENDFS_FUZZ='' "$fuzzer")

# The server's target syncs files.
TMPDIR=$(mktemp --directory --tmpdir=/dev/shm)
export TMPDIR
trap 'rm -rf "$TMPDIR"' EXIT

failed=0
for target in "${targets[@]}"; do
    corpus=fuzz/corpus/$target artifacts=fuzz/artifacts/$target
    mkdir -p "$corpus" "$artifacts"
    [[ ! -d tests/fixtures/fuzz/$target ]] || cp "tests/fixtures/fuzz/$target"/* "$corpus"
    if MENDFS_FUZZ=$target MENDFS_FUZZ_CORPUS=$corpus "$fuzzer" -max_total_time="$seconds" \
        -timeout=20 -max_len=8192 -artifact_prefix="$artifacts/" "$corpus" &>"$artifacts.log"; then
        awk -v target="$target" '$2 == "DONE" {
            printf "%-18s %10d runs %6d edges\n", target, substr($1, 2), $4
        }' "$artifacts.log"
    else
        echo "$target has failed; see $artifacts.log"
        failed=1
    fi
done
exit "$failed"
