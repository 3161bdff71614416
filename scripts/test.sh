#!/usr/bin/env bash
# Installs what is missing, then runs the linters, the Rust tests and the integration tests.
# Those mount filesystems, so they run as root, through sudo if need be.
set -euo pipefail
cd "$(dirname "$0")/.."

step() {
    printf '\n== %s (at %d s)\n' "$1" "$SECONDS"
}

step "Tools"
tools=$(tests/tools/setup.sh)
export PATH=$tools/bin:$tools/python/bin:$PATH
mapfile -t shell_files < <(grep -rlE '^(#!.*[ /](ba)?sh$|# shellcheck shell=)' .ci benches packaging scripts tests)

step "Linters"
cargo fmt --check
shellcheck --external-sources "${shell_files[@]}"
ruff check --no-cache benches scripts tests
ruff format --no-cache --check benches scripts tests
PYTHONPATH=$tools/python python3 -m mypy --strict --cache-dir /dev/null benches scripts
scripts/layers.py
scripts/test-alerts.sh
cargo clippy --locked --all-targets -- --deny warnings

step "Build"
cargo build --locked --bins --tests

step "Rust tests"
cargo test --locked --lib
cargo test --locked --doc

step "Integration tests"
sudo=()
((EUID == 0)) || sudo=(sudo "--preserve-env=HOME,XDG_CACHE_HOME,CARGO_TARGET_DIR" env "PATH=$PATH")
for file in tests/*.sh; do
    [[ $file == tests/lib.sh ]] || "$file" --list | sed "s|^|$file |"
done | "${sudo[@]}" xargs --max-args 2 --max-procs "${JOBS:-6}" env

step "All passed"
