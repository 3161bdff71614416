#!/usr/bin/env bash
# Runs a small cluster on this machine until Ctrl-C: shard servers on loopback, and a mount.
#
#   scripts/cluster.sh DIRECTORY [SERVERS [PARITY]]
#
# The volume is at DIRECTORY/mnt. It has 6 servers and 2 parity shards unless told otherwise, and
# is still there when the script is run again. MENDFS names the binary; without it, one is built.
set -euo pipefail

servers=${2:-6} parity=${3:-}
if (($# < 1 || $# > 3)) || [[ $1 == -* || ! $servers =~ ^([2-9]|[1-3][0-9]|40)$ || ! $parity =~ ^[1-8]?$ ]]; then
    echo "usage: $0 DIRECTORY [SERVERS (2 to 40) [PARITY (1 to 8)]]" >&2
    exit 2
fi
if [[ -z ${MENDFS:-} ]]; then
    project=$(dirname "$(realpath "$0")")/..
    cargo build --release --locked --manifest-path "$project/Cargo.toml"
    MENDFS=$(realpath "${CARGO_TARGET_DIR:-$project/target}/release/mendfs")
fi
mkdir -p -- "$1"
dir=$(realpath -- "$1")
export MENDFS_KEY_FILE=$dir/key
[[ -e $MENDFS_KEY_FILE ]] || "$MENDFS" keygen "$MENDFS_KEY_FILE"

pids=() members=() mounted=false
stop() {
    if $mounted; then "$MENDFS" unmount "$dir/mnt" || umount --lazy "$dir/mnt" || true; fi
    kill -CONT "${pids[@]}" 2>/dev/null || true
    kill "${pids[@]}" 2>/dev/null || true
    wait
}
trap stop EXIT
trap 'exit 0' INT TERM

for ((i = 1; i <= servers; i++)); do
    # In a session of its own, Ctrl-C does not stop a server before the volume is unmounted.
    exec {ready}< <(exec setsid "$MENDFS" serve --listen 127.0.0.1:0 "$dir/d$i" 2>>"$dir/d$i.log")
    pids+=($!)
    read -r -u "$ready" address || { cat "$dir/d$i.log" >&2 && exit 1; }
    exec {ready}<&-
    members+=("$address")
    printf '%-26s process %-8s %s\n' "$address" $! "$dir/d$i"
done
"$MENDFS" mount --create ${parity:+--parity "$parity"} "$dir/mnt" "${members[@]}"
mounted=true

printf -v at %q "$dir"
cat <<TEXT

The volume is at $dir/mnt. In another terminal, try:

  cp -r /usr/share/doc $at/mnt/
  rm -r $at/d1/*        # the other servers rebuild it
  kill -STOP ${pids[1]}        # reads and writes go around it, until kill -CONT
  $(printf %q "$MENDFS") status $at/mnt

Ctrl-C stops the cluster.
TEXT
wait
