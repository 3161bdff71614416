#!/usr/bin/env bash
# Usage: scripts/test-arm.sh [ARGUMENT...]
# Builds for 64-bit ARM, and runs the Rust tests under qemu-user. The arguments go to `cargo test`.
# It needs `rustup target add aarch64-unknown-linux-gnu`, and installs the rest.
set -euo pipefail
cd "$(dirname "$0")/.."

tests/tools/packages.sh gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu"
exec cargo test --locked --lib --target aarch64-unknown-linux-gnu "$@"
