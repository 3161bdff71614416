#!/usr/bin/env bash
# What files cost, what `df` says, a full volume, and space that comes back by itself.
#
# SPACE_SCALE multiplies the sizes in the tests that run on the machine's own disk.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

readonly SCALE=${SPACE_SCALE:-1}

available() {
    df --block-size=1 --output=avail mnt | tail -n 1
}

has_available() {
    (($(available) >= $1))
}

# fill FILE: appends noise until the volume is full.
fill() {
    [[ -e piece ]] || noise piece 1M
    while dd if=piece of="$1" bs=256K oflag=append conv=notrunc status=none 2>error; do :; done
    contains "$(<error)" "No space left on device"
    sync "$1"
}

# is_filled FILE: it holds what `fill` wrote.
is_filled() {
    local size
    size=$(stat --format %s "$1")
    cmp --bytes "$size" "$1" <(while cat piece; do :; done)
}

# crowd FILE KIB: the file takes all of its disk but this much.
crowd() {
    fallocate --length $(($(df --output=avail "$(dirname "$1")" | tail -n 1) - $2))K "$1"
}

df_says_what_fits() {
    local promised fitted
    promised=$(available)
    fill mnt/file
    fitted=$(stat --format %s mnt/file)
    echo "df promised $promised bytes, and $fitted fitted"
    ((fitted > promised * 9 / 10 && fitted < promised * 11 / 10))
    (($(available) < promised / 20))
    (($(df --block-size=1 --output=used mnt | tail -n 1) >= fitted))
}

test_large_files_cost_little_more_than_the_code_and_deleting_them_gives_it_back() {
    local size=$((SCALE * 100 * MIB))
    mendfs mount --create mnt disks/{1..6}
    noise mnt/large $size
    remount disks/{1..6}
    echo "$size bytes take $(raw_bytes disks)"
    takes_at_most $((size * 6 * 103 / 4 / 100))
    rm mnt/large
    eventually takes_at_most $MIB
}

test_small_files_are_packed_together() {
    local count=$((SCALE * 5000))
    mendfs mount --create mnt disks/{1..6}
    head -c $((count * 100)) /dev/urandom | tee all | split --bytes 100 --suffix-length 5 - mnt/
    remount disks/{1..6}
    echo "$count files take $(raw_bytes disks) bytes in $(find disks -type f | wc -l) files"
    takes_at_most $((count * 1024))
    (($(find disks -type f | wc -l) < 100))
    find mnt -type f | sort | xargs cat | cmp - all
}

test_a_huge_sparse_file_stays_small_and_sparse_through_a_repair() {
    small_volume --repair-delay 0s
    noise data 1M
    truncate -s 100G mnt/sparse
    dd if=data of=mnt/sparse bs=1M seek=51200 conv=notrunc,fsync status=none
    lose disks/{2,5}
    eventually is_healthy
    takes_at_most $((3 * MIB))
    mendfs unmount mnt
    rm -r disks/{1,3}
    mendfs mount -o ro mnt disks/{1..6}
    same "$(stat --format '%s %b' mnt/sparse)" "$((100 << 30)) 2048"
    cp mnt/sparse copy
    (($(raw_bytes copy) < 2 * MIB))
    cmp --ignore-initial 0:50G --bytes 1M data copy
}

test_sparse_segments_are_compacted_beside_a_reader_and_a_repair() {
    small_volume --repair-delay 0s
    noise all 48M
    split --bytes 256K --numeric-suffixes --suffix-length 3 all mnt/
    remount --repair-delay 0s disks/{1..6}
    rm mnt/??[1-9]
    cat mnt/* >kept
    remember
    until [[ -e stop ]]; do
        for file in mnt/*; do dd if="$file" iflag=direct bs=256K status=none; done | cmp - kept
    done &
    lose disks/2
    eventually takes_at_most $((2 * 5 * MIB * 6 / 4))
    touch stop
    wait $!
    eventually is_healthy
    survives disks/1 disks/3
}

test_random_overwrites_do_not_pile_up() {
    local size=$((12 * MIB))
    small_volume
    noise file $size
    cp file mnt/file
    program overwrite churn mnt/file 20
    sync mnt/file
    eventually takes_at_most $((2 * size * 6 / 4 + 8 * MIB))
    remount disks/{1..6}
    cmp file mnt/file
}

test_df_is_honest_on_a_shared_disk() {
    disk disks 120M
    mendfs mount --create mnt disks/{1..6}
    df_says_what_fits
}

test_df_is_honest_on_unequal_disks() {
    own_disks 40M 16M 90M 20M 24M 60M
    mendfs mount --create mnt disks/{1..6}
    df_says_what_fits
}

test_df_is_honest_with_more_members_than_shards() {
    own_disks 40M 16M 90M 20M 24M 60M
    mendfs mount --create --data 2 --parity 2 mnt disks/{1..6}
    df_says_what_fits
}

test_scattered_deletions_on_a_full_volume_leave_room_for_its_metadata() {
    local round
    own_disks 28M 28M 28M
    mendfs mount --create mnt disks/{1..3}
    (cd mnt && seq --format '%0250g' 12000 | xargs touch)
    remount disks/{1..3}
    fill mnt/file
    for round in {1..6}; do
        (cd mnt && seq --format '%0250g' "$round" 50 12000 | xargs rm)
        remount disks/{1..3}
    done
    is_filled mnt/file

    # Something else takes nearly all that is left, so the tree cannot be written whole.
    mendfs unmount mnt
    for round in {1..3}; do crowd "drives/$round/other" 400; done
    mendfs mount mnt disks/{1..3}
    rm mnt/file
    eventually noise mnt/new 1M
}

test_shards_that_a_crash_left_unrecorded_do_not_keep_a_full_volume_read_only() {
    local folder
    own_disks 16M 16M 16M
    mendfs mount --create mnt disks/{1..3}
    sample mnt
    remember
    sync mnt
    crash
    for folder in disks/*/mendfs-*; do crowd "$folder/00000fffff-0000000000000000-0.shard" 0; done
    mendfs mount mnt disks/{1..3}
    unchanged
    noise mnt/new 1M
}

test_a_full_volume_refuses_writes_keeps_its_data_and_lets_rm_make_room() {
    own_disks 16M 16M 16M 16M 16M 16M
    mendfs mount --create mnt disks/{1..6}
    sample mnt
    fill mnt/file
    exits 1 fallocate --length 10M mnt/reserved
    contains "$output" "No space left on device"
    is_healthy
    remember
    remount disks/{1..6}
    unchanged
    is_filled mnt/file
    fallocate --punch-hole --length 100 mnt/small/9
    truncate --size 100 mnt/small/8
    mv mnt/small mnt/renamed
    rm mnt/file
    noise again 30M
    cp again mnt/again
    remount disks/{1..6}
    cmp again mnt/again
}

test_a_full_volume_reuses_the_space_of_scattered_deletions() {
    own_disks 16M 16M 16M 16M 16M 16M
    mendfs mount --create mnt disks/{1..6}
    exits 1 split --bytes 200K --numeric-suffixes --suffix-length 3 /dev/urandom mnt/
    contains "$output" "No space left on device"
    rm mnt/??[05]
    remember
    has_available $((8 * MIB))
    df_says_what_fits
    rm mnt/file
    remount disks/{1..6}
    unchanged
}

test_a_volume_that_is_full_of_names_can_be_emptied() {
    own_disks 5M 5M 5M 5M 5M 5M
    mendfs mount --create mnt disks/{1..6}
    mkdir mnt/names
    exits 123 xargs sh -ec 'touch "$@" 2>&1 | head -n 1 | grep . && exit 1; :' - \
        < <(seq -f "mnt/names/%0240g" 30000)
    contains "$output" "No space left on device"
    remount disks/{1..6}
    rm -r mnt/names
    noise mnt/file 4M
    sync mnt/file
    is_healthy
}

test_a_full_volume_is_repaired_and_survives_a_crash() {
    own_disks 16M 16M 16M 16M 16M 16M
    mendfs mount --create --repair-delay 0s mnt disks/{1..6}
    fill mnt/file
    remember
    crash
    rm -r disks/{2,5}/*
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    eventually is_healthy
    survives disks/1 disks/3
}

test_an_unlinked_file_works_until_closed_and_its_space_comes_back_after_a_crash() {
    small_volume
    noise data 20M
    exec 3<>mnt/closed 4<>mnt/crashed
    rm mnt/closed mnt/crashed
    cat data >&3
    sync mnt
    cat data >&4
    sync mnt
    mendfs scrub mnt
    dd if=/dev/fd/3 iflag=direct bs=1M status=none | cmp - data
    exec 3>&-
    eventually takes_at_most $((32 * MIB))
    dd if=/dev/fd/4 iflag=direct bs=1M status=none | cmp - data
    crash
    exec 4>&-
    mendfs mount mnt disks/{1..6}
    eventually takes_at_most $MIB
    same "$(df --output=iused mnt | tail -n 1 | xargs)" 1 "the number of inodes"
}

run_tests "$@"
