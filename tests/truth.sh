#!/usr/bin/env bash
# `status` tells the truth, and a mount gets well by itself once it can.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

stalls() {
    status_is ".stalled | any(.job == \"$1\" and (.reason | contains(\"$2\")))"
}

test_a_mount_that_cannot_write_says_so_until_it_can() {
    own_disks 64M 64M 64M 64M 64M 64M
    mendfs create disks/{1..6}/m
    mkdir mnt
    local i
    for i in {1..3}; do mount -o remount,ro "drives/$i"; done
    # shellcheck disable=SC2016
    mendfs mount --on-event 'echo "$MENDFS_EVENT" >>'"$PWD/events" mnt disks/{1..6}/m
    exits 1 touch mnt/file
    exits 1 mendfs status mnt
    stalls write "Read-only file system"
    eventually grep -qsx degraded events
    for i in {1..3}; do mount -o remount,rw "drives/$i"; done
    eventually touch mnt/file
    eventually grep -qx healthy events
    status_is '.stalled == [] and .warnings == []'
}

test_a_late_disk_brings_its_newer_state_and_makes_the_mount_writable() {
    own_disks 64M 64M
    mendfs mount --create --data 1 --parity 1 mnt disks/{1,2}/m
    echo old | tee mnt/file >mnt/gone
    sync mnt
    pull 1
    echo newer >mnt/file
    rm mnt/gone
    mendfs unmount mnt

    plug 1
    pull 2
    mendfs mount mnt disks/{1,2}/m
    same "$(cat mnt/file mnt/gone | xargs)" "old old"
    stalls write "perhaps not the newest"
    plug 2
    eventually touch mnt/late
    same "$(<mnt/file)" newer
    same "$(cd mnt && echo *)" "file late"
    remember
    eventually is_healthy
    survives disks/2/m
}

test_a_mount_that_has_seen_a_state_never_goes_back_before_it() {
    own_disks 64M 64M
    mendfs mount --create --data 1 --parity 1 mnt disks/{1,2}/m
    echo old >mnt/file
    sync mnt
    pull 1
    echo new >mnt/file
    remount disks/{1,2}/m
    mv disks/2/m disks/2/aside
    plug 1
    eventually stalls write "the newest state are gone"
    mv disks/2/aside disks/2/m
    eventually touch mnt/late
    same "$(<mnt/file)" new
}

test_nothing_is_written_that_leaves_old_files_less_safe() {
    own_disks 64M 64M 64M 64M 64M 64M 64M
    mendfs mount --create --data 4 --parity 2 mnt disks/{1..7}/m
    sample mnt 20M
    remember
    remount disks/{1..7}/m
    local i
    for i in {1..3}; do pull "$i"; done
    stalls write "less safe"
    exits 1 dd if=/dev/zero of=mnt/new count=1 conv=fsync
    mendfs unmount --force mnt
    for i in {1..3}; do plug "$i"; done
    survives disks/{6,7}/m
}

test_a_repair_that_cannot_run_says_why() {
    own_disks 64M 64M 64M
    mendfs mount --create --data 2 --parity 1 --repair-delay 0s mnt disks/{1..3}/m
    sample mnt 2M
    sync mnt
    pull 3
    rm -r drives/3/m
    eventually mount -o remount,ro drives/3
    plug 3
    eventually stalls repair "Read-only file system"
    mount -o remount,rw drives/3 && mount -o remount,rw,bind disks/3
    eventually is_healthy
    status_is '.stalled == []'
}

test_a_clock_that_was_once_wrong_stops_no_scrub() {
    faketime '+10 years' mendfs create d{1..3}
    mkdir mnt
    mendfs mount --repair-delay 0s mnt d1
    eventually status_is ".last_scrub != null and .scrubbed_at < $(date -d tomorrow +%s)"
}

test_a_member_whose_blocks_keep_rotting_is_named() {
    stored_sample
    mendfs mount mnt disks/{1..6}
    local round
    for round in {1..3}; do
        status_is '.members | all(.rotting | not)'
        spoil "$(find disks/2 -name '*.shard' -size +100k | head -n 1)" "$round"
        mendfs scrub mnt
    done
    remount disks/{1..6}
    status_is '[.members[].rotting] == [false, true, false, false, false, false]'
    contains "$(status '.advice[]')" "disks/2 keeps losing data"
}

test_a_scrub_reads_the_disk_and_not_the_cache() {
    loop_disk one 64M ext4 -b 4096
    mendfs mount --create mnt one/m d2 d3
    noise mnt/file 4M
    remount one/m
    local shard block
    shard=$(find one -name '*.shard' -size +1M | head -n 1)
    block=$(filefrag -b4096 -v "$shard" | awk '$1 == "0:" { print $4 + 0 }')
    cat "$shard" >before
    overwrite one.img $(((block + 3) * 4096))
    cmp before "$shard"
    json 0 mendfs scrub --json mnt
    holds "$output" '.damaged_shards == 1 and .repaired_shards == 1'
}

test_an_idle_volume_changes_no_access_time() {
    mkdir one
    mount -t tmpfs -o strictatime,size=64M one one
    mendfs mount --create mnt one/m d2 d3
    sample mnt 1M
    remount one/m
    is_healthy
    local paths before
    mapfile -t paths < <(find one/m)
    before=$(stat --format '%n %x' "${paths[@]}")
    is_healthy
    checksums mnt >/dev/null
    same "$(stat --format '%n %x' "${paths[@]}")" "$before" "the access times"
}

run_tests "$@"
