#!/usr/bin/env bash
# Readahead, and how files come to lie in segments. The disks are small, and so are the segments.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

writers() {
    python3 "$project/tests/programs/writers.py" "$@"
}

# real_disks COUNT: d1 and so on, with no readahead of the kernel's.
real_disks() {
    local n
    for ((n = 1; n <= $1; n++)); do
        loop_disk "d$n" 400M
        blockdev --setra 0 "$(findmnt --noheadings --output SOURCE "d$n")"
    done
}

cool() {
    local shard
    for shard in d?/m/*/*.shard; do dd if="$shard" iflag=nocache count=0 status=none; done
}

# fetched_mib PROCESS: what it has had the disks read.
fetched_mib() {
    awk '/^read_bytes/ { print int($2 / 1048576) }' "/proc/$1/io"
}

has_fetched() {
    (($(fetched_mib "$1") >= $2))
}

# segments MEMBER: the size of each of its shards in KiB, but for the few that hold only metadata.
segments() {
    find "$1" -name '*.shard' -size +32k -printf '%k\n'
}

has_at_most_segments() {
    (($(segments "$1" | wc -l) <= $2))
}

# What the members were sent, in hundredths of the coded size of what the user wrote.
cost() {
    status '100 * .member_written_bytes / (.user_written_bytes * 1.5) | floor'
}

test_a_stream_is_read_ahead_and_random_reads_are_not() {
    local i
    real_disks 3
    mendfs mount --create --data 2 --parity 1 mnt d{1..3}/m
    noise source 96M
    cp source mnt/file
    remount d{1..3}/m
    cool
    for i in {1..100}; do
        dd if=mnt/file of=/dev/null bs=4K skip=$((i * 7919 % 24000)) count=1 iflag=direct status=none
    done
    (($(fetched_mib "$(daemon)") < 2))
    dd if=mnt/file of=/dev/null bs=1M count=16 iflag=direct status=none
    eventually has_fetched "$(daemon)" 20
    cmp source mnt/file
}

test_a_stream_goes_around_lost_and_damaged_shards_and_names_them() {
    local shard
    real_disks 4
    mendfs mount --create --data 2 --parity 2 mnt d{1..4}/m
    noise source 32M
    cp source mnt/file
    mendfs unmount mnt
    rm -r d1/m
    find d2/m -name '*.shard' -size +900k | while read -r shard; do
        dd if=/dev/urandom of="$shard" bs=4K seek=200 count=1 conv=notrunc status=none
    done
    mendfs mount --repair manual mnt d{1..4}/m
    cmp source mnt/file
    status_is '.members[1].errors > 0'
}

test_files_that_grow_side_by_side_can_be_deleted_apart() {
    local before
    small_volume
    noise source 16M
    writers together source mnt/{1..3}
    before=$(raw_bytes disks)
    rm mnt/2
    # Compaction would leave the others as they are, since they are two thirds of all.
    eventually takes_at_most $((before - 20 * MIB))
    cmp source mnt/1
    cmp source mnt/3
}

test_short_segments_are_merged() {
    local i
    small_volume
    noise source 400K
    for i in {1..20}; do dd if=source of="mnt/$i" bs=1M conv=fsync status=none; done
    eventually has_at_most_segments disks/1 4
    (($(cost) <= 220))
    for i in {1..20}; do cmp source "mnt/$i"; done
}

test_a_torrent_is_written_once_more_and_the_volume_comes_to_rest() {
    small_volume
    noise source 16M
    writers torrent source mnt/file
    eventually status_is '.member_written_bytes > .user_written_bytes * 2.9'
    eventually takes_at_most $((26 * MIB))
    (($(cost) <= 220))
    cmp source mnt/file
    # The first half has segments of its own now.
    fallocate --punch-hole --length 8M mnt/file
    eventually takes_at_most $((14 * MIB))
    (($(cost) <= 220))
}

test_an_image_is_not_rewritten_without_end() {
    small_volume
    noise source 12M
    writers image source mnt/file
    eventually takes_at_most $((42 * MIB))
    (($(cost) <= 220))
    cmp source mnt/file
}

test_the_shards_of_a_member_that_has_left_are_rebuilt_on_all_the_others() {
    local n
    for n in {1..9}; do disk "disks/$n" 200M; done
    mendfs mount --create --data 2 --parity 1 --repair manual mnt disks/{1..9}
    noise source 160M
    cp source mnt/file
    remount --repair manual disks/{1..9}
    mv disks/1/* gone
    mendfs remove mnt disks/1
    status_is '.last_repair.newcomers | length >= 6'
    is_healthy
    cmp source mnt/file
}

run_tests "$@"
