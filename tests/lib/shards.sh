# shellcheck shell=bash
# Small volumes, and ways to look at and harm what their members hold.
# shellcheck source=tests/lib.sh
source "$(dirname "${BASH_SOURCE[0]}")/../lib.sh"

# shellcheck disable=SC2034
readonly MIB=$((1 << 20))
readonly SHARD_HEADER=128 SHARD_FRAME=4100

# small_volume [OPTION...]: mounts 4+2 on disks/1..6 at mnt. Its disk is small, so its segments
# are too: 4 MiB.
small_volume() {
    disk disks 760M
    mendfs mount --create "$@" mnt disks/{1..6}
}

# stored_sample [SIZE]: such a volume, holding a remembered sample, and not mounted.
stored_sample() {
    small_volume
    sample mnt "${1:-6M}"
    remember
    mendfs unmount mnt
}

# own_disks SIZE...: disks/1 and so on, each the top of a disk of its own. The disks are also
# mounted under drives/, so they can be pulled out and plugged in again.
own_disks() {
    local i
    for ((i = 1; i <= $#; i++)); do
        disk "drives/$i" "${!i}"
        mkdir -p "disks/$i"
        plug "$i"
    done
}

plug() {
    mount --bind "drives/$1" "disks/$1"
}

pull() {
    umount --lazy "disks/$1"
}

# member_is NUMBER STATE [TARGET...]
member_is() {
    status_is ".members[$1 - 1].state == \"$2\"" "${@:3}"
}

# survives MEMBER...: deletes these of disks/1..6, or of disks/*/m if the members are there, and
# finds the remembered files in the others.
survives() {
    local members=(disks/*/m)
    [[ -d ${members[0]} ]] || members=(disks/{1..6})
    if mountpoint --quiet mnt; then mendfs unmount mnt; fi
    find "$@" -mindepth 1 -delete
    mendfs mount -o ro mnt "${members[@]}"
    unchanged
}

# shards DIRECTORY...: their paths.
shards() {
    find "$@" -name '*.shard' 2>/dev/null | sort || true
}

has_shards() {
    (($(shards "${@:2}" | wc -l) >= $1))
}

# fingerprint DIRECTORY...: changes with any write below these.
fingerprint() {
    find "$@" -ignore_readdir_race -printf '%p %i %s %T@ %C@\n' | sort
}

# takes_at_most BYTES: of raw space.
takes_at_most() {
    (($(raw_bytes disks) <= $1))
}

# marked FILE WORD: noise with WORD in the middle, by which `locate` finds it.
marked() {
    {
        head -c 300K /dev/urandom
        echo "$2 $2"
        head -c 300K /dev/urandom
    } >"$1"
}

# locate WORD: sets $shard and $row to the place of WORD in a data shard of a 4+2 volume.
locate() {
    local found
    found=$(grep --text --byte-offset --only-matching --with-filename "$1" disks/*/*/*-[0-3].shard)
    IFS=: read -r shard row _ <<<"$found"
    row=$(((row - SHARD_HEADER) / SHARD_FRAME))
}

# sibling SHARD INDEX: another shard of the same segment.
sibling() {
    local name=${1##*/}
    ls disks/*/*/"${name%-*}-$2.shard"
}

# overwrite FILE OFFSET: changes a few bytes in place.
overwrite() {
    head -c 16 /dev/urandom | dd of="$1" seek="$2" oflag=seek_bytes conv=notrunc status=none
}

# spoil SHARD ROW
spoil() {
    overwrite "$1" $((SHARD_HEADER + $2 * SHARD_FRAME + 2000))
}

# ruin WORD: damages the block that holds WORD, and both parity blocks of its row.
ruin() {
    locate "$1"
    spoil "$shard" "$row"
    spoil "$(sibling "$shard" 4)" "$row"
    spoil "$(sibling "$shard" 5)" "$row"
}

# destroy PATTERN: the same for each match in the metadata of such a volume, which has a 2+4 code.
destroy() {
    local found path offset index
    found=$(grep --recursive --include '*-[01].shard' --text --byte-offset --only-matching --perl-regexp "$1" disks | cut -d : -f 1,2)
    while IFS=: read -r path offset; do
        ((offset >= SHARD_HEADER)) || continue
        overwrite "$path" "$offset"
        for index in {2..5}; do overwrite "$(sibling "$path" "$index")" "$offset"; done
    done <<<"$found"
}

# holds JSON FILTER: fails unless the filter gives true.
holds() {
    [[ $(jq "$2" <<<"$1") == true ]] || fail "not true: $2, in $1"
}

# json CODE COMMAND...: like `exits`, with only stdout in $output.
json() {
    local code=0
    output=$("${@:2}") || code=$?
    ((code == $1)) || fail "'${*:2}' exited with $code, not $1: $output"
}

# program NAME ARGUMENT...: runs one of tests/programs.
program() {
    python3 -B "$project/tests/programs/$1.py" "${@:2}"
}

as_nobody() {
    setpriv --reuid nobody --regid nogroup --clear-groups "$@"
}
