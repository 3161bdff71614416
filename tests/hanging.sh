#!/usr/bin/env bash
# Disks that hang hold up nothing for long, are named, and catch up when they answer.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"
# shellcheck source=tests/lib/hanging.sh
source "$(dirname "$0")/lib/hanging.sh"

# shellcheck disable=SC2016
readonly OPTIONS=(--member-deadline 4s --repair-delay 0s --metrics 9740
    --on-event 'echo "$MENDFS_EVENT $MENDFS_MEMBERS" >>events')

# cold_volume: 4+2 on six stalling disks, with a sample of which nothing is cached.
cold_volume() {
    stalling_disk {1..6}
    mendfs mount --create mnt disks/{1..6}/m
    sample mnt/old
    remember mnt/old
    remount "${OPTIONS[@]}" disks/{1..6}/m
}

write() {
    dd if=/dev/urandom of="mnt/$1" bs=1M count=3 conv=fsync status=none
}

is_named() {
    status_is ".members[$1 - 1] | .state == \"offline\" and (.reason | contains(\"does not answer\"))"
}

# outlasts KIND NUMBER...
outlasts() {
    local number
    cold_volume
    hang "$@"
    unchanged mnt/old
    write new
    for number in "${@:2}"; do
        eventually is_named "$number"
        eventually grep -qs "disks/$number/m" events
        contains "$(curl -sS --noproxy '*' 127.0.0.1:9740/metrics)" "disks/$number/m\",state=\"offline\"} 1"
    done
    exits 1 mendfs status mnt
    write newer
    remember
    wake_all
    eventually is_healthy
    survives disks/{5,6}/m
}

test_a_disk_that_hangs_on_reads() { outlasts read 2; }
test_a_disk_that_hangs_on_writes() { outlasts write 2; }
test_a_disk_that_hangs_on_stat() { outlasts stat 2; }
test_a_disk_that_hangs_on_close() { outlasts close 2; }
test_two_disks_that_hang_at_once() { outlasts stat 1 3; }

test_a_volume_mounts_whatever_one_disk_hangs_on() {
    cold_volume
    local call
    for call in read stat close write; do
        mendfs unmount mnt
        hang $call 2
        exits 0 mendfs mount "${OPTIONS[@]}" mnt disks/{1..6}/m
        contains "$output" "disks/2/m is offline: does not answer"
        unchanged mnt/old
        wake_all
        eventually is_healthy
    done
}

test_disks_that_the_volume_needs_are_waited_for_and_hold_up_no_other_call() {
    cold_volume
    echo cached >mnt/cached
    sync mnt
    hang write 1 2 3
    local i writers=()
    for i in {1..40}; do
        dd if=/dev/urandom of="mnt/new$i" count=1 conv=fsync status=none &
        writers+=($!)
    done
    for i in 1 2 3; do eventually is_named $i; done
    status_is '.stalled | any(.job == "write")'
    unchanged mnt/old
    df mnt
    wake_all
    for i in "${writers[@]}"; do wait "$i"; done
    is_healthy
    status_is '[.members[].errors] | add == 0'
}

test_a_hung_disk_is_taken_away_and_replaced() {
    cold_volume
    hang write 2 4
    write new
    remember
    umount --lazy disks/2 disks/4
    disk disks/2 64M
    disk disks/7 64M
    mendfs replace mnt disks/2/m disks/2/m disks/4/m disks/7/m
    is_healthy
    # What was stuck must not reach the new disk at the old path.
    wake_all
    json 0 mendfs scrub --json mnt
    holds "$output" '.damaged_shards == 0'
    survives disks/{5,6}/m
}

test_a_frozen_disk_keeps_no_other_from_being_unmounted_and_mounted_again() {
    own_disks 64M 64M 64M 64M 64M
    loop_disk disks/6 64M
    mendfs mount --create mnt disks/{1..6}/m
    sync mnt
    freeze disks/6
    sample mnt 1M
    remember
    exits 0 mendfs unmount --force mnt
    [[ $output != *killed* ]] || fail "$output"
    exits 0 mendfs mount "${OPTIONS[@]}" mnt disks/{1..6}/m
    contains "$output" "disks/6/m is offline: still locked"
    unchanged
    write new
    remember
    thaw
    eventually is_healthy
    survives disks/{1,2}/m
}

test_a_server_whose_disk_hangs() {
    export MENDFS_KEY_FILE=$PWD/key
    mendfs keygen key
    stalling_disk 1
    mendfs serve --listen 127.0.0.1:7400 disks/1/m >address &
    eventually test -s address
    mendfs mount --create "${OPTIONS[@]}" mnt mend://127.0.0.1:7400 disks/{2,3}/m
    hang write 1
    write new
    remember
    is_named 1
    wake_all
    eventually is_healthy
    rm -r disks/2/m
    remount -o ro disks/3/m
    unchanged
}

run_tests "$@"
