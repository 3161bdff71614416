#!/usr/bin/env bash
# Compression: what it saves, what it never costs, and how it gets on with everything else.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

PATH=$PATH:${XDG_CACHE_HOME:-$HOME/.cache}/mendfs/tools/bin

# text SIZE: prints lines that shrink to between a tenth and a quarter.
text() {
    head -c "$1" <(base32 --wrap 20 /dev/urandom | sed 's/$/ is what the sensor read, and nothing else happened in that time/')
}

# cost FILE: copies it into mnt, and prints by how much the members' shards have grown.
cost() {
    local before
    before=$(shard_bytes)
    cp "$1" "$(mktemp --tmpdir=mnt)"
    remount disks/{1..6}
    echo $(($(shard_bytes) - before))
}

shard_bytes() {
    status '[.members[].stored_bytes] | add'
}

test_text_shrinks_and_the_setting_changes_at_any_time() {
    local file how
    text 4M >lines
    small_volume
    contains "$(mendfs set mnt)" compression=off
    (($(cost lines) >= 6 * MIB))
    status_is '.compression_ratio == 1'

    mendfs set mnt compression=zstd
    (($(cost lines) < 2 * MIB))
    contains "$(mendfs set mnt)" compression=zstd
    eventually takes_at_most $((9 * MIB))
    status_is "(.compression_ratio * $(shard_bytes) / (12 * $MIB) - 1 | fabs) < 0.1"
    contains "$(mendfs status mnt)" "zstd, ratio 1."

    # A mount's flag wins, and is not kept.
    remount --compression off disks/{1..6}
    (($(cost lines) >= 6 * MIB))
    (($(cost lines) < 2 * MIB))

    # In the middle of a file that is open.
    for how in zstd:1 off zstd:19 off; do
        mendfs set mnt "compression=$how" >/dev/null
        dd bs=300001 count=1 status=none <&3
    done 3<lines >mnt/changing
    (($(cost lines) >= 6 * MIB))
    cmp mnt/changing <(head -c 1200004 lines)
    for file in mnt/tmp.*; do cmp lines "$file"; done
}

test_random_bytes_take_no_more_than_without_it() {
    local plain
    noise random 6M
    small_volume
    plain=$(cost random)
    mendfs set mnt compression=zstd
    # The slack is for metadata.
    (($(cost random) <= plain + plain / 200))
    status_is '.compression_ratio | 0.995 < . and . < 1.005'
}

test_bad_settings_are_wrong_usage_and_change_nothing() {
    local how
    small_volume --compression zstd:5
    for how in "" lz4 on zstd: zstd:0 zstd:20 zstd:-1 zstd:fast; do
        exits 2 mendfs set mnt "compression=$how"
        contains "$output" "zstd:LEVEL from 1 to 19"
        exits 2 mendfs create --compression "$how" a b
        exits 2 mendfs mount --create --compression "$how" other a b
    done
    exits 2 mendfs set mnt compression
    exits 2 mendfs set mnt compression=off colour=blue
    contains "$output" colour
    test ! -e a
    remount -o ro disks/{1..6}
    exits 1 mendfs set mnt compression=off
    contains "$(mendfs set mnt)" compression=zstd:5
}

test_compressed_files_are_read_degraded_repaired_and_reshaped_and_stay_small() {
    local block
    small_volume --compression zstd
    sample mnt 1M
    text 8M >lines
    cp lines mnt/lines
    remember
    mendfs unmount mnt
    rm -r disks/{1,2}
    mendfs mount --repair manual mnt disks/{1..6}
    for block in 0 15 16 1023 1024 2047; do
        cmp <(dd if=mnt/lines iflag=direct bs=4K skip=$block count=1) <(dd if=lines bs=4K skip=$block count=1)
    done
    unchanged
    mendfs repair mnt
    mendfs set mnt compression=off
    mendfs reshape --data 3 --parity 3 mnt
    mendfs scrub mnt
    eventually takes_at_most $((8 * MIB))
    survives disks/{3,4,5}
}

test_a_volume_takes_no_more_than_it_can_seal_and_can_be_emptied() {
    local taken
    own_disks 10M 10M 10M
    mendfs mount --create --compression zstd mnt disks/{1..3}
    # What shrinks well comes first, and raises hopes that the rest does not meet.
    {
        head -c 16M /dev/zero
        for _ in {1..8}; do text 1M && head -c 300K /dev/urandom; done
        head -c 20M /dev/urandom
    } >mixed
    exits 1 dd if=mixed of=mnt/file bs=50000
    contains "$output" "No space left"
    taken=$(awk '/copied/ { print $1 }' <<<"$output")
    ((taken > 30 * MIB))
    sync mnt/file
    is_healthy
    remount disks/{1..3}
    cmp mnt/file <(head -c "$taken" mixed)
    rm mnt/file
    noise mnt/again 10M
    remember
    survives disks/1
}

test_compaction_does_not_inflate_after_it_is_turned_off() {
    small_volume --compression zstd
    text 32M | split --bytes 128K --numeric-suffixes --suffix-length 3 - mnt/
    remount disks/{1..6}
    mendfs set mnt compression=off
    local before
    before=$(shard_bytes)
    rm mnt/??[1-46-9]
    remember
    # The fifth that is left would take as much as the whole did, if it were inflated.
    eventually takes_at_most $((before / 2))
    status_is '.compression_ratio > 3'
    survives disks/{1,2}
}

test_fsx_with_compression_encryption_and_snapshots() {
    echo secret >pass
    export MENDFS_PASSPHRASE_FILE=$PWD/pass
    small_volume --compression zstd --encrypt
    fsx -f "$project/tests/suites/fsx.toml" -N "${FSX_OPERATIONS:-120}" -S 1 -P . mnt/fsx &
    eventually test -s mnt/fsx
    mendfs snapshot create mnt early
    mendfs snapshot create mnt during
    checksums mnt/.snapshots/during >during
    mendfs snapshot delete mnt early
    wait $!
    remember
    mendfs snapshot create mnt after
    crash
    mendfs mount mnt disks/{1..6}
    mendfs scrub mnt
    survives disks/{1,2}
    unchanged mnt/.snapshots/after
    checksums mnt/.snapshots/during | diff during -
}

run_tests "$@"
