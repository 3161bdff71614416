#!/usr/bin/env bash
# `mount -o remount`: the kernel's flags and the daemon change together, or not at all.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"
# shellcheck source=tests/lib/machine.sh
source "$(dirname "$0")/lib/machine.sh"

test_read_only_saves_everything_and_frees_the_disk_of_writers() {
    helpers
    disk disks 100M
    mendfs mount --create -o writeback_cache mnt disks/{1..3}
    sample mnt 2M
    python3 "$project/tests/programs/mapping.py" mnt/large mnt/mapped
    remember
    mount -o remount,ro mnt
    same "$(flags)" "ro nosuid nodev"
    exits 1 touch mnt/late
    # The kernel refuses this while any file there is open for writing.
    mount -o remount,ro disks
    crash
    mendfs mount -o ro mnt disks/1
    unchanged
}

test_a_volume_goes_back_and_forth_from_fstab_even_if_first_mounted_read_only() {
    helpers
    overlay /etc
    mendfs create d{1..3}
    mkdir mnt
    echo "$PWD/d1,$PWD/d2 $PWD/mnt mendfs ro,allow_other,_netdev,repair-delay=0 0 0" >/etc/fstab
    mount "$PWD/mnt"
    local round
    for round in 1 2; do
        exits 0 mount -o remount,rw "$PWD/mnt"
        contains "$output" "next mount: repair-delay"
        echo "$round" >>mnt/file
        mount -o remount,ro "$PWD/mnt"
        exits 1 touch mnt/file
    done
    mount -o remount,rw "$PWD/mnt"
    lose d3
    eventually test -d d3
    eventually is_healthy
    contains "$(findmnt --mtab --noheadings --output OPTIONS mnt)" _netdev
    umount "$PWD/mnt"
    same "$(</run/mount/utab)" "" "what is left in utab"
    mendfs mount mnt d1
    same "$(xargs <mnt/file)" "1 2"
}

test_the_other_flags_change_one_by_one() {
    helpers
    mendfs mount --create -o sync,allow_other mnt d{1..3}
    local pair
    for pair in "suid=rw nodev" "noexec=rw nodev noexec" "dev,ro=ro noexec" "exec,nosuid=ro nosuid"; do
        exits 0 mount -o "remount,${pair%=*}" mnt
        same "$output" "" "what ${pair%=*} prints"
        same "$(flags)" "${pair#*=}" "what ${pair%=*} gives"
    done
    contains "$(findmnt --noheadings --output OPTIONS mnt)" noatime ,sync
    exits 0 mount -o remount,writeback_cache mnt
    contains "$output" "next mount: writeback_cache"
    exits 1 mount -o remount,colour=blue mnt
}

test_an_open_file_keeps_it_writable_and_umount_r_falls_back_on_read_only() {
    helpers
    mendfs mount --create mnt d{1..3}
    exec 3>mnt/file
    exits 32 mount -o remount,ro mnt
    contains "$output" "open for writing"
    echo kept >&3
    exec 3<mnt/file
    exits 0 umount -r "$PWD/mnt"
    contains "$output" "remounted read-only"
    same "$(flags)" "ro nosuid nodev"
    crash
    mendfs mount mnt d1
    same "$(<mnt/file)" kept
}

test_a_remount_that_the_daemon_refuses_changes_nothing() {
    helpers
    mendfs create d{1..3}
    mkdir mnt other
    mendfs mount -o ro mnt d1
    mendfs mount -o ro other d1
    exits 32 mount -o remount,rw,suid mnt
    contains "$output" "cannot be written" "in use"
    same "$(flags)" "ro nosuid nodev"
    mendfs unmount other
    mount -o remount,rw mnt

    # Changes reach the daemon until it has seen that the members are gone.
    lose d{1..3}
    touch d{1..3}
    ! echo unsaved >mnt/file || exits 32 mount -o remount,ro mnt
    same "$(flags)" "rw nosuid nodev"
}

run_tests "$@"
