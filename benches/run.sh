#!/usr/bin/env bash
# Measures mendfs beside its peers, which it installs, and prints medians and ratios.
#
#   benches/run.sh [--rounds N] [--chart FILE] [EXPERIMENT...]    mounts; --help lists them
#   benches/run.sh kernels [--avx2]                               coding, beside ISA-L
#   benches/run.sh traffic [--out DIRECTORY] [K+M]...             repair among shard servers
#
# It needs root, and 30 GiB in TMPDIR, on the disk to be measured. Its mounts, processes and
# network are its own, and end with it. MENDFS names the binary; without it, one is built.
# OLD names an earlier binary, for `release` and `memory` to compare with.
set -euo pipefail
here=$(dirname "$(realpath "$0")")

[[ ${1-} != @(kernels|traffic) ]] || exec "$here/$1/run.sh" "${@:2}"

if [[ ${1-} == --inside ]]; then
    ip link set lo up
    # Gluster writes to these whatever it is told.
    for place in /run /var/lib/glusterd /var/log/glusterfs; do
        [[ ! -d $place ]] || mount -t tmpfs bench "$place"
    done
    python3 -B "$here/mounts/main.py" "${@:2}"
    exit
fi

((EUID == 0)) || { echo "run.sh: it mounts filesystems, so run it as root" >&2 && exit 1; }
"$here/../tests/tools/packages.sh" btrfs-progs build-essential e2fsprogs fio fuse3 glusterfs-server \
    gocryptfs iproute2 libfuse3-dev mergerfs pkg-config python3
if [[ -z ${MENDFS:-} ]]; then
    cargo build --release --locked --manifest-path "$here/../Cargo.toml"
    MENDFS=${CARGO_TARGET_DIR:-$here/../target}/release/mendfs
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
MENDFS=$(realpath "$MENDFS") unshare --mount --net --pid --mount-proc --kill-child \
    "$0" --inside --scratch "$scratch" "$@"
