#!/usr/bin/env bash
# Members that are absent, moved, copied, mistaken or failing.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

is_empty() {
    [[ -z $(ls -A "$1") ]] || fail "$1 has been written to"
}

# sample_on_own_disks [OPTION...]
sample_on_own_disks() {
    own_disks 64M 64M 64M 64M 64M 64M
    mendfs mount --create --repair-delay 0s "$@" mnt disks/{1..6}
    sample mnt
    remember
    remount --repair-delay 0s "$@" disks/{1..6}
}

write_more() {
    noise more "${1:-5M}"
    cp more mnt/more
    sync mnt/more
    remember
}

test_the_mount_point_of_an_absent_disk_stays_empty_and_the_disk_catches_up() {
    sample_on_own_disks
    fingerprint drives/3 | grep -F .shard >before
    pull 3
    write_more
    member_is 3 offline
    exits 1 mendfs repair mnt
    contains "$output" "no disk is mounted at $PWD/disks/3"
    remount --create --repair-delay 0s disks/{1..6}
    exits 1 mendfs repair mnt
    is_empty disks/3

    plug 3
    eventually is_healthy
    status_is ".last_repair.rebuilt_bytes / $MIB | 1.25 <= . and . < 1.5"
    fingerprint drives/3 >after
    (($(comm -12 before after | wc -l) >= 2)) || fail "shards that it had were written again"
    survives disks/1 disks/2
}

test_a_member_below_the_top_of_an_absent_disk_is_not_made_again() {
    own_disks 64M 64M 64M
    mendfs create disks/{1..3}/deep/member
    pull 3
    exits 1 mendfs repair disks/{1..3}/deep/member
    is_empty disks/3
    plug 3
    rm -r disks/3/deep
    mendfs repair disks/{1..3}/deep/member
    is_healthy disks/{1..3}/deep/member
}

test_a_disk_that_comes_and_goes_is_never_taken_for_an_emptied_one() {
    sample_on_own_disks
    until [[ -e stop ]]; do mendfs repair mnt &>/dev/null || true; done &
    for _ in {1..150}; do
        pull 3
        is_empty disks/3
        plug 3
    done
    touch stop
    wait $!
    eventually is_healthy
    pull 3
    is_empty disks/3
    member_is 3 offline
}

test_swapped_names_need_no_repair() {
    stored_sample
    mv disks/1 disks/0
    mv disks/2 disks/1
    mv disks/0 disks/2
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    is_healthy
    unchanged
    json 0 mendfs repair --json mnt
    holds "$output" '.rebuilt_bytes == 0'
    same "$(status .last_repair)" null
}

no_more_shards_on() {
    [[ $(shards "$1" | wc -l) == $(shards "$2" | wc -l) ]]
}

test_a_member_that_returns_brings_nothing_old_back() {
    sample_on_own_disks
    pull 2
    mv mnt/small mnt/renamed
    rm mnt/large mnt/renamed/3
    noise mnt/renamed/9 100K
    remember
    mendfs unmount mnt
    plug 2
    # It is named alone, so its root is the first that the mount sees.
    mendfs mount --repair-delay 0s mnt disks/2
    unchanged
    eventually is_healthy
    eventually no_more_shards_on disks/2 disks/1
    eventually takes_at_most $((3 * MIB))
    survives disks/1 disks/3
}

test_one_directory_named_twice_is_refused() {
    mkdir -p disks/1
    ln -s disks/1 link
    exits 1 mendfs create disks/{1..5} link
    contains "$output" disks/1 link
    same "$(find disks -mindepth 1)" disks/1
    mendfs create disks/{1..6}
    mkdir mnt alias
    exits 1 mendfs mount mnt disks/{1..6} link
    contains "$output" disks/1 link
    cp -a disks/1 copy
    exits 1 mendfs mount mnt disks/{1..6} copy
    contains "$output" disks/1 copy
    mount --bind disks/1 alias
    exits 1 mendfs mount mnt disks/{1..6} alias
    contains "$output" disks/1 alias
}

test_members_that_share_a_device_get_a_warning() {
    exits 0 mendfs create shared/{1..6}
    contains "$output" "6 members share the device" "the data is lost"
    contains "$(status '.warnings[]' shared/{1..6})" "6 members share the device"
    own_disks 16M 16M 16M
    exits 0 mendfs create disks/{1..3}/{a,b}
    [[ $output != *warning* ]] || fail "two members on a device are safe: $output"
}

test_strangers_and_mistyped_paths_are_named_and_left_alone() {
    stored_sample
    mendfs create other/{1..3}
    mkdir photos
    echo precious >photos/cat
    fingerprint other photos >before
    exits 0 mendfs mount --repair-delay 0s mnt disks/{1..4} other/1 photos disks/66
    contains "$output" other/1 photos disks/66
    write_more
    mendfs repair mnt
    mendfs unmount mnt
    exits 1 mendfs mount mnt disks/1 other/1
    contains "$output" "different volumes" disks/1 other/1
    test ! -e disks/66
    fingerprint other photos | diff before -
}

test_other_files_in_the_place_of_a_member_are_left_alone() {
    stored_sample
    mendfs create disks/other/{1..3}
    rm -r disks/2/* disks/5
    echo precious >disks/2/cat
    mv disks/other/1 disks/5
    fingerprint disks/{2,5} >before
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    write_more
    exits 1 mendfs repair mnt
    member_is 2 foreign
    member_is 5 foreign
    fingerprint disks/{2,5} | diff before -
    rm -r disks/2/cat disks/5
    eventually is_healthy
    survives disks/1 disks/3
}

test_any_four_members_mount_in_a_new_place_with_nothing_else() {
    stored_sample
    mkdir new
    mv disks/2 new/a
    mv disks/3 new/b
    mv disks/5 new/c
    mv disks/6 new/d
    umount disks
    rm -rf disks /run/mendfs
    env -i PATH="$PATH" mendfs mount mnt new/*
    unchanged
    write_more
    remount new/*
    unchanged
}

test_a_copy_of_a_volume_never_touches_the_original() {
    stored_sample
    cp -a disks copy
    rm -r copy/5 copy/6 disks/6
    fingerprint disks >before
    exits 3 mendfs mount mnt copy/1
    mendfs mount --repair-delay 0s mnt copy/{1..4}
    rm mnt/large
    exits 1 mendfs repair mnt
    # The copy now records its own addresses, and still not those of the original.
    remount --repair-delay 0s copy/1
    exits 1 mendfs repair mnt
    fingerprint disks | diff before -
    mkdir original
    mendfs mount original disks/{1..6}
    unchanged original
}

test_a_mounted_volume_is_not_mounted_again() {
    small_volume
    mkdir second
    exits 1 mendfs mount second disks/{1..6}
    contains "$output" "already mounted at $PWD/mnt"
    exits 1 mendfs mount -o ro second disks/3
    contains "$output" "already mounted at $PWD/mnt"
    exits 1 mendfs mount --create mnt other/{1..3}
    contains "$output" "already mounted at $PWD/mnt"
    test ! -e other
}

test_paths_work_however_they_are_written() {
    local members=("my disks/é 1/" ./"my disks/../my disks/two,2" "$PWD/my disks/back\\slash" $'my disks/\xff\n4')
    disk "my disks" 200M
    mendfs mount --create --repair-delay 0s "pool à moi/" "${members[@]}"
    sample "pool à moi"
    remember "pool à moi"
    lose "my disks/é 1" $'my disks/\xff\n4'
    eventually is_healthy "./pool à moi"
    mkdir mnt
    exits 1 mendfs mount mnt "${members[3]}"
    contains "$output" "already mounted at $PWD/pool à moi"
    (cd "my disks" && mendfs unmount "../pool à moi/")
    rm -r "my disks/two,2"
    mendfs mount mnt "${members[0]}"
    unchanged
}

test_with_too_many_members_gone_nothing_is_written_and_nothing_is_destroyed() {
    stored_sample
    mkdir disks/away
    mv disks/{2,4,5} disks/away
    fingerprint disks >before
    local command
    for command in "" --create --accept-rollback; do
        exits 0 mendfs mount $command mnt disks/{1..6}
        contains "$output" read-only disks/2 disks/4 disks/5
        mendfs unmount mnt
    done
    for command in status repair scrub; do
        exits 3 mendfs $command disks/{1..6}
        contains "$output" disks/2 disks/4 disks/5
    done
    same "$(status .state disks/{1..6})" unavailable
    fingerprint disks | diff before -
    mv disks/away/* disks
    mendfs mount mnt disks/{1..6}
    is_healthy
    unchanged
}

test_a_mount_that_loses_too_many_members_fails_calls_and_is_whole_once_they_return() {
    stored_sample
    mendfs mount --repair-delay 1s mnt disks/{1..6}
    echo unsaved >mnt/note
    mkdir disks/away
    mv disks/{2,4,5} disks/away
    exits 3 mendfs status mnt
    contains "$output" unavailable disks/2 disks/4 disks/5
    exits 1 cp mnt/large /dev/null
    contains "$output" "Input/output error"
    exits 1 dd if=/dev/zero of=mnt/new count=1 conv=fsync
    exits 3 mendfs repair mnt
    sleep 2
    same "$(echo disks/*)" "disks/1 disks/3 disks/6 disks/away"
    mv disks/away/* disks
    eventually is_healthy
    remount disks/{1..6}
    same "$(<mnt/note)" unsaved
    rm mnt/note
    unchanged
}

test_2_2_with_two_directories_deleted_mounts_and_mends() {
    disk disks 200M
    mendfs mount --create mnt disks/{1..4}
    sample mnt
    mendfs unmount mnt
    rm -r disks/{1,2}
    mendfs mount --repair-delay 0s mnt disks/{1..4}
    write_more
    eventually is_healthy
    mendfs unmount mnt
    rm -r disks/{3,4}
    mendfs mount mnt disks/{1..4}
    unchanged
}

test_half_of_2_2_is_read_only_until_a_rollback_is_accepted() {
    own_disks 32M 32M 32M 32M
    mendfs mount --create mnt disks/{1..4}
    echo old >mnt/file
    remount disks/{1..4}
    pull 3
    pull 4
    echo new >mnt/file
    mendfs unmount mnt
    pull 1
    pull 2
    plug 3
    plug 4

    fingerprint drives >before
    exits 0 mendfs mount mnt disks/{1..4}
    contains "$output" "read-only" "perhaps not the newest" --accept-rollback
    same "$(<mnt/file)" old
    exits 1 touch mnt/file
    contains "$output" "Read-only file system"
    mendfs unmount mnt
    fingerprint drives | diff before -

    plug 1
    plug 2
    mendfs mount -o ro mnt disks/{1..4}
    same "$(<mnt/file)" new
    mendfs unmount mnt
    pull 1
    pull 2

    mendfs mount --accept-rollback mnt disks/{1..4}
    echo chosen >>mnt/file
    mendfs unmount mnt
    plug 1
    plug 2
    mendfs mount --repair-delay 0s mnt disks/{1..4}
    same "$(xargs <mnt/file)" "old chosen"
    eventually is_healthy
}

test_a_read_only_mount_writes_nothing_even_after_a_crash_and_a_loss() {
    small_volume
    sample mnt
    sync mnt
    remember
    crash
    rm -r disks/2
    fingerprint disks >before
    mendfs mount -o ro --repair-delay 0s mnt disks/{1..6}
    unchanged
    exits 1 touch mnt/new
    exits 1 mendfs repair mnt
    contains "$output" "reading only"
    exits 1 mendfs scrub mnt
    mendfs unmount mnt
    exits 1 mendfs status disks/{1..6}
    fingerprint disks | diff before -
}

is_left_alone() {
    fingerprint disks >before
    unchanged && sync mnt && is_healthy && sleep "${IDLE_SECONDS:-6}" && fingerprint disks | diff before -
}

test_an_idle_volume_writes_nothing() {
    stored_sample
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    # The mount has written a root, and goes on to delete what the last one left.
    sleep 1
    eventually is_left_alone
}

# goes_on_without NUMBER: the volume takes writes while that member does not.
goes_on_without() {
    write_more 9M
    eventually status_is ".state == \"degraded\" and .members[$1 - 1].state != \"online\""
    remount --repair-delay 0s disks/{1..6}
    unchanged
    echo again >mnt/again
    remember
}

test_a_member_that_something_else_fills_only_degrades_the_volume() {
    sample_on_own_disks
    exits 1 cp /dev/zero drives/3/hog
    goes_on_without 3
    contains "$(status '.members[2].reason')" "no space"
    rm drives/3/hog
    eventually is_healthy
    survives disks/1 disks/2
}

test_a_read_only_member_only_degrades_the_volume() {
    sample_on_own_disks
    eventually mount -o remount,ro drives/3
    goes_on_without 3
    contains "$(status '.members[2].reason')" "Read-only"
    mount -o remount,rw drives/3
    eventually is_healthy
    survives disks/1 disks/2
}

test_a_member_that_fails_writes_only_degrades_the_volume() {
    sample_on_own_disks
    chattr +i drives/3/*
    goes_on_without 3
    status_is '.members[2] | .state == "failing" and .errors > 0'
    chattr -i drives/3/*
    eventually is_healthy
    survives disks/1 disks/2
}

test_a_disk_that_dies_under_the_mount_only_degrades_the_volume() {
    own_disks 64M 64M 64M 64M 64M 64M
    pull 3
    # Once its daemon is killed, this disk fails every call.
    mendfs mount --create disks/3 inner/{1,2}
    local inner
    inner=$(daemon)
    mendfs mount --create --repair-delay 0s mnt disks/{1..6}
    sample mnt
    sync mnt
    kill -KILL "$inner"
    goes_on_without 3
    member_is 3 offline
    mendfs mount disks/3 inner/{1,2}
    eventually is_healthy
    survives disks/1 disks/2
}

run_tests "$@"
