# shellcheck shell=bash
# Volumes on small disks, for the tests that change and watch them.

# disks SIZE...: disk1, disk2 and so on, each with a place for a member at diskN/m.
disks() {
    local number=0 size
    for size in "$@"; do disk "disk$((++number))" "$size"; done
}

# filled SIZE ARGUMENT...: mounts a new volume with these arguments, and remembers a sample in it.
filled() {
    mendfs mount --create mnt "${@:2}"
    sample mnt "$1"
    remember
    sync mnt
}

# survives "LOST..." MEMBER...: with the first ones deleted, the volume still has every file.
survives() {
    local lost
    read -ra lost <<<"$1"
    ! mountpoint -q mnt || mendfs unmount mnt
    ls -d "${lost[@]}" >/dev/null
    rm -rf "${lost[@]}"
    mendfs mount -o ro mnt "${@:2}"
    unchanged
}

# shards MEMBER...: the names of their shard files.
shards() {
    find "$@" -type f -name '*.shard' -printf '%f\n' | sort
}

# stored MEMBER: the bytes of current shards on it.
stored() {
    status ".members[] | select(.address == \"$PWD/$1\") | .stored_bytes"
}

# holds CONDITION: an arithmetic one.
holds() {
    (($1)) || fail "not true: $1"
}

# segment_counts MEMBER...: for each segment with shards there, how many.
segment_counts() {
    shards "$@" | cut -d - -f 1,2 | uniq -c | awk '{print $1}'
}
