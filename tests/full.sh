#!/usr/bin/env bash
# A full volume always lets you out, whoever has filled its disks.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

# stuff FILE: writes it until there is no space.
stuff() {
    exits 1 dd if=/dev/zero of="$1" bs=64K status=none
    contains "$output" "No space left"
}

available() {
    df --output=avail -B1 "$1" | tail -n 1
}

has_room() {
    (($(available "$1") > $2))
}

test_deleting_gives_room_on_a_disk_that_others_have_filled() {
    disk disks 200M
    mendfs mount --create mnt disks/{1..6}
    sample mnt 1M
    remember
    noise mnt/big 60M
    sync mnt
    stuff disks/other
    rm mnt/big
    sync mnt
    eventually has_room disks $((60 * MIB))
    eventually is_healthy
    survives disks/{1,2}
}

test_a_crash_on_full_disks_with_a_member_away_still_mounts_for_writing() {
    own_disks 64M 64M 64M 64M 64M 64M
    mendfs mount --create mnt disks/{1..6}/m
    noise mnt/big 40M
    sync mnt
    sample mnt/kept 100K
    remember mnt/kept
    sync mnt
    crash
    pull 6
    local i
    for i in {1..5}; do stuff "disks/$i/other"; done
    mendfs mount mnt disks/{1..6}/m
    unchanged mnt/kept
    rm mnt/big
    eventually has_room disks/1 $((8 * MIB))
}

test_btrfs_disks_can_be_filled_and_emptied_again_and_again() {
    local i
    for i in {1..3}; do loop_disk "disks/$i" 120M btrfs; done
    mendfs mount --create --data 2 --parity 1 mnt disks/{1..3}/m
    for i in {1..3}; do
        stuff mnt/big
        rm mnt/big
        sync mnt
        eventually has_room mnt $((40 * MIB))
    done
    eventually is_healthy
}

test_small_deletions_make_room_on_a_full_volume() {
    disk disks 150M
    mendfs mount --create mnt disks/{1..6}
    exits 1 split --bytes 64K --suffix-length 4 /dev/zero mnt/old
    sync mnt
    stuff mnt/rest
    find mnt -name 'old*' | sort | awk 'NR % 10 == 0' >doomed
    xargs rm <doomed
    head -c $(($(wc -l <doomed) * 16))K /dev/zero >mnt/new
    sync mnt
}

test_losing_members_does_not_raise_the_free_space() {
    small_volume --repair manual
    noise mnt/file 100M
    sync mnt
    local before
    before=$(status .free_bytes)
    lose disks/{1,2}
    status_is ".state == \"degraded\" and .free_bytes <= $before * 1.02"
}

test_low_space_is_an_event_and_a_warning() {
    disk disks 150M
    # shellcheck disable=SC2016
    mendfs mount --create --on-event 'echo "$MENDFS_EVENT" >>'"$PWD/events" mnt disks/{1..6}
    stuff mnt/big
    eventually grep -qsx low-space events
    status_is '.warnings | any(contains("of the space is free"))'
    rm mnt/big
    eventually status_is '.warnings | all(contains("of the space is free") | not)'
}

run_tests "$@"
