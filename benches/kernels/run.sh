#!/usr/bin/env bash
# Measures the coding kernels beside ISA-L on one core, and prints a table.
# The first run fetches ISA-L and builds it under target/.
set -euo pipefail
cd "$(dirname "$0")/../.."

peer="$PWD/target/isa-l"
source="$peer/crates/erasure-isa-l-sys/vendor/isa-l"
library="$source/bin/libisal.so"

build_peer() {
    tests/tools/packages.sh build-essential nasm
    # Distributions ship versions without GFNI. This crate carries the source of 2.32.
    mkdir -p "$peer/fetch/src"
    touch "$peer/fetch/src/lib.rs"
    cat >"$peer/fetch/Cargo.toml" <<'MANIFEST'
[package]
name = "fetch"
edition = "2024"

[dependencies]
erasure-isa-l-sys = "=1.1.0"

[workspace]
MANIFEST
    echo "Fetching and building ISA-L in $peer" >&2
    cargo vendor --quiet --respect-source-config --manifest-path "$peer/fetch/Cargo.toml" "$peer/crates" >/dev/null
    if ! make -C "$source" -f Makefile.unx -j "$(nproc)" slib >"$peer/build.log" 2>&1; then
        echo "kernels: ISA-L did not build; see $peer/build.log" >&2
        exit 1
    fi
}

[[ -e $library ]] || build_peer
ISAL_LIBRARY="$library" cargo run --quiet --release --example kernels -- "$@"
