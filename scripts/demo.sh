#!/usr/bin/env bash
# Mounts a 4+2 volume, fills it, deletes two of its directories, and watches them grow back. Then
# it deletes two others, and compares every file. It works in a temporary directory, and cleans up.
#
#   scripts/demo.sh [TREE [SIZE]]    copy this tree, and a file of this size [/usr/share/doc 1G]
#
# MENDFS names a binary to use in place of a release build.
set -euo pipefail

tree=$(realpath -e "${1:-/usr/share/doc}")
size=${2:-1G}
if [[ -z ${MENDFS-} ]]; then
    project=$(dirname "$0")/..
    cargo build --release --manifest-path "$project/Cargo.toml"
    MENDFS=${CARGO_TARGET_DIR:-$project/target}/release/mendfs
fi
MENDFS=$(realpath -e "$MENDFS")
scratch=$(mktemp -d)

clean_up() {
    if mountpoint --quiet "$scratch/mnt"; then "$MENDFS" unmount --force "$scratch/mnt"; fi
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
cd "$scratch"

mendfs() {
    (exec -a mendfs "$MENDFS" "$@")
}

say() {
    printf '\n# %s\n' "$1"
}

run() {
    echo "\$ $*"
    "$@"
}

# Prints the first line of the status whenever it changes, until the volume is healthy.
watch_repair() {
    local report code=1 shown=
    while ((code == 1)); do
        code=0
        report=$(mendfs status mnt) || code=$?
        [[ -n $report ]] || return 1
        [[ ${report%%$'\n'*} == "$shown" ]] || echo "${report%%$'\n'*}"
        shown=${report%%$'\n'*}
        sleep 0.2
    done
    return "$code"
}

say "Six directories make a volume. Any two may be lost."
run mendfs mount --create mnt disks/{1..6}
run cp -a "$tree" mnt/tree
head -c "$size" /dev/urandom >large
run cp large mnt/
run sync mnt
run du -sh disks/{1..6}

say "Two are deleted. They grow back together, with no command."
run rm -rf disks/2 disks/5
watch_repair
run mendfs status mnt

say "Two others are deleted, so the rebuilt ones carry the data. A new mount has nothing cached."
run mendfs unmount mnt
run rm -rf disks/1 disks/3
run mendfs mount -o ro mnt disks/{1..6}
run diff -r --no-dereference "$tree" mnt/tree
run cmp large mnt/large
say "Every file is identical."
