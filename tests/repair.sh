#!/usr/bin/env bash
# The main job: directories are deleted, and grow back together.
#
# STORY_TREE and STORY_SIZE give the story a real tree to copy, and the size of its large file.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

# Writes, syncs and reads past the page cache, until there is a file named stop.
keep_busy() {
    local round=0
    until [[ -e stop ]]; do
        noise "busy/$((round % 8))" 200K
        dd if="busy/$((round % 8))" of="mnt/busy/$((round % 8))" bs=1M conv=fsync status=none
        dd if=mnt/large iflag=direct bs=1M count=4 status=none | cmp --bytes 4M - large
        echo $((++round)) >>rounds
        sleep 0.05
    done
}

test_directories_deleted_in_use_grow_back_and_then_carry_the_data() {
    local tree=${STORY_TREE:-$PWD/tree}
    sample tree
    noise large "${STORY_SIZE:-70M}"
    mendfs mount --create --repair-delay 2s mnt disks/{1..6}
    cp -a "$tree" mnt/tree
    cp large mnt/
    mkdir busy mnt/busy
    keep_busy &
    eventually test -s rounds
    lose disks/2 disks/5
    eventually test -d disks/2 -a -d disks/5
    eventually is_healthy
    same "$(status '.last_repair | "\(.strategy) \(.newcomers | length)"')" "cooperative 2"
    lose disks/1 disks/3
    touch stop
    wait $!
    dd if=mnt/large iflag=direct bs=1M status=none | cmp - large
    eventually is_healthy

    mendfs unmount mnt
    rm -rf disks/4 disks/6
    mendfs mount -o ro mnt disks/{1..6}
    diff -r --no-dereference "$tree" mnt/tree
    diff -r busy mnt/busy
    cmp large mnt/large
}

test_deleted_and_emptied_directories_are_noticed_with_no_io_and_no_command() {
    stored_sample
    local before
    before=$(shards disks/2 disks/5 | wc -l)
    mendfs mount --repair-delay 1s mnt disks/{1..6}
    lose disks/2 disks/5/*
    eventually has_shards "$before" disks/2 disks/5
    eventually is_healthy
    survives disks/1 disks/3
}

test_status_goes_from_degraded_through_repairing_to_healthy() {
    stored_sample 12M
    mendfs mount --repair-delay 2s --repair-rate 2MiB mnt disks/{1..6}
    # A slow status could outlast the delay.
    mendfs pause mnt
    lose disks/2 disks/5
    eventually member_is 2 lost
    eventually member_is 5 lost
    status .state >states
    mendfs resume mnt
    until [[ $(status .state | tee --append states) == healthy ]]; do sleep 0.1; done
    same "$(uniq states | xargs)" "degraded repairing healthy"
}

test_a_directory_that_returns_within_the_delay_is_not_rebuilt() {
    stored_sample
    mendfs mount --repair-delay 1h mnt disks/{1..6}
    mv disks/2 disks/away
    member_is 2 lost
    unchanged
    mv disks/away disks/2
    eventually is_healthy
    same "$(status .last_repair)" null
}

test_directories_deleted_while_unmounted_are_rebuilt_by_the_next_mount() {
    stored_sample
    rm -rf disks/1 disks/6
    exits 0 mendfs mount --repair-delay 0s mnt disks/{1..6}
    contains "$output" "disks/1 is lost" "disks/6 is lost"
    eventually is_healthy
    survives disks/2 disks/3
}

test_manual_repair_waits_to_be_asked_and_covers_what_was_written_meanwhile() {
    stored_sample
    mendfs mount --repair manual --repair-delay 0s mnt disks/{1..6}
    lose disks/2 disks/5
    sample mnt/later
    sync mnt
    remember
    sleep 2
    test ! -e disks/2
    exits 1 mendfs status mnt
    contains "$output" degraded "mendfs repair"
    mendfs repair mnt
    is_healthy
    survives disks/1 disks/3
}

test_the_next_mount_resumes_a_repair_that_was_killed() {
    stored_sample 40M
    local all
    all=$(raw_bytes disks/2 disks/5)
    lose disks/2 disks/5
    mendfs mount --repair-delay 0s --repair-rate 1MiB mnt disks/{1..6}
    eventually status_is ".activity.done_bytes > 2 * $MIB"
    crash
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    eventually is_healthy
    status_is ".last_repair.rebuilt_bytes | 0 < . and . < $all - 2 * $MIB"
    survives disks/1 disks/3
}

# lose_during_repair FIRST SECOND: deletes SECOND while FIRST is being rebuilt.
lose_during_repair() {
    rm -rf "${1:?}"
    mendfs mount --repair-delay 0s --repair-rate 6MiB mnt disks/{1..6}
    eventually has_shards 2 "$1"
    lose "$2"
    eventually is_healthy
}

test_a_helper_lost_during_a_repair_leads_to_a_new_plan() {
    stored_sample 32M
    lose_during_repair disks/2 disks/4
    survives disks/1 disks/3
}

test_a_newcomer_lost_during_its_repair_is_made_again() {
    stored_sample 32M
    rm -rf disks/5
    lose_during_repair disks/2 disks/2
    survives disks/1 disks/3
}

# too_small OPTION...: two members are lost, and one of their disks is too small now.
too_small() {
    own_disks 64M 64M 64M 64M 64M 64M
    mendfs mount --create "$@" mnt disks/{1..6}
    sample mnt 32M
    remember
    mendfs unmount mnt
    rm -rf disks/{2,5}/*
    mount -o remount,size=5M drives/2
}

test_what_a_disk_is_too_small_for_gets_narrower() {
    too_small
    mendfs repair disks/{1..6}
    status_is '.can_lose == 2' disks/{1..6}
    survives disks/1 disks/3
}

test_a_disk_that_is_too_small_does_not_hold_up_the_other_newcomer() {
    too_small --data 4
    exits 1 mendfs repair disks/{1..6}
    contains "$output" "disks/2" "no space left"
    status_is '.can_lose == 1' disks/{1..6}
    survives disks/1 disks/2
}

test_synced_overwrites_survive_a_kill_and_the_loss_of_two_members() {
    small_volume
    program overwrite write mnt/file acknowledged &
    eventually test -s acknowledged
    sleep 1
    crash
    wait $!
    lose disks/2 disks/5
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    program overwrite check mnt/file acknowledged
    eventually is_healthy
    remember
    survives disks/1 disks/3
}

run_tests "$@"
