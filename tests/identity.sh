#!/usr/bin/env bash
# Which disk is this? Paths and mount points do not tell.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

# mask NUMBER: what a container gets when the host has not mounted that disk.
mask() {
    pull "$1"
    mkdir -p "system/$1"
    mount --bind "system/$1" "disks/$1"
}

test_an_empty_place_on_another_filesystem_is_an_absent_disk() {
    own_disks 64M 64M 64M
    disk system 64M
    mendfs mount --create --data 2 --parity 1 mnt disks/{1..3}/m
    sample mnt 2M
    mendfs unmount mnt
    mask 2
    mendfs mount --repair-delay 0s mnt disks/{1..3}/m
    member_is 2 offline
    echo new >mnt/new
    remember
    mendfs repair mnt || true
    same "$(find system -mindepth 2)" "" "what is on the system disk"
    pull 2
    plug 2
    eventually is_healthy
    survives disks/1/m
}

test_a_new_disk_in_the_old_place_takes_the_command_that_status_prints() {
    own_disks 64M 64M 64M
    mendfs mount --create --data 2 --parity 1 --repair-delay 0s "my pool" disks/{1..3}/m
    sample "my pool" 2M
    remember "my pool"
    pull 2
    disk disks/2 64M
    eventually status_is '.advice | any(contains("new disk"))' "my pool"
    eval "$(status '.advice[]' "my pool" | tr '`' '\n' | grep '^mendfs replace')"
    is_healthy "my pool"
    mendfs unmount "my pool"
    mkdir mnt
    survives disks/1/m
}

test_a_mirror_that_is_read_only_for_want_of_a_disk_takes_a_new_one() {
    own_disks 64M 64M
    mendfs mount --create --data 1 --parity 1 mnt disks/{1,2}/m
    sample mnt 1M
    remember
    mendfs unmount mnt
    pull 2
    disk disks/2 64M
    mendfs mount mnt disks/{1,2}/m
    exits 1 touch mnt/early
    exits 1 mendfs replace mnt disks/2/m disks/2/m
    contains "$output" "may have newer changes"
    contains "$(status '.advice[]')" "mendfs replace --accept-rollback"
    umount disks/2
    exits 1 mendfs replace --accept-rollback mnt disks/2/m disks/2/m
    contains "$output" "no disk is mounted"
    disk disks/2 64M
    mendfs replace --accept-rollback mnt disks/2/m disks/2/m
    is_healthy
    survives disks/1/m
}

test_a_deleted_member_heals_by_itself_on_each_filesystem() {
    loop_disk disks/1 64M ext4
    loop_disk disks/2 300M xfs
    loop_disk disks/3 120M btrfs
    mendfs mount --create --data 1 --parity 2 mnt disks/{1..3}/m
    sample mnt 1M
    remember
    mendfs unmount mnt
    # In another order, they come back on other devices.
    umount disks/{1..3}
    local i
    for i in 3 1 2; do mount -o loop "disks/$i.img" "disks/$i"; done
    mendfs mount --repair-delay 0s mnt disks/{1..3}/m
    for i in 1 2 3; do
        lose "disks/$i/m"
        eventually has_shards 1 "disks/$i"
        eventually is_healthy
    done
    survives disks/{1,2}/m
}

test_subvolumes_share_their_space_and_their_fate() {
    loop_disk disks 400M btrfs
    local i
    for i in {1..6}; do btrfs -q subvolume create "disks/$i"; done
    exits 0 mendfs mount --create mnt disks/{1..6}
    contains "$output" "6 members share the device"
    status_is ".free_bytes < $(df --output=avail -B1 disks | tail -n 1) * 2 / 3"
}

test_two_names_for_one_place_are_refused() {
    mkdir one alias
    mount --bind one alias
    exits 1 mendfs create one/m alias/m d3
    contains "$output" "two names for one place"
    exits 1 mendfs create one alias/m d3
    contains "$output" "inside one another"

    mendfs keygen key
    mendfs serve --key-file key --listen 127.0.0.1:7400 served >address &
    eventually test -s address
    exits 1 mendfs create --key-file key mend://{127.0.0.1,localhost}:7400 d3
    contains "$output" "two names for one place"
    same "$(find one served d3 -mindepth 1 2>/dev/null)" "" "what was made"
}

test_a_new_member_on_the_system_disk_is_caught() {
    own_disks 64M 64M 64M 64M
    mendfs mount --create mnt disks/{1..3}/m
    exits 1 mendfs replace mnt disks/2/m dsiks/4/m
    contains "$output" "check its spelling"
    [[ ! -e dsiks ]]
    pull 4
    exits 0 mendfs add mnt disks/4/m
    contains "$(status '.warnings[]')" "disks/4/m is on the filesystem at"
}

test_a_disk_at_a_new_mount_point_is_the_same_member() {
    own_disks 64M 64M 64M
    mendfs mount --create mnt disks/{1..3}/m
    sample mnt 1M
    remember
    mendfs unmount mnt
    mkdir renamed again
    mount --move disks/2 renamed
    mendfs mount mnt renamed/m
    is_healthy

    umount --lazy renamed
    mount --bind drives/2 again
    eventually member_is 2 offline
    mendfs replace mnt renamed/m again/m
    status_is '.state == "healthy" and (.members | length) == 3'
    unchanged
}

# Like NFS and SMB, bindfs passes on the locks of files and not those of directories.
test_the_lock_holds_between_two_clients_of_a_share() {
    mkdir server a b second
    local client
    for client in a b; do
        bindfs --multithreaded --enable-lock-forwarding -o attr_timeout=0,entry_timeout=0 server $client
    done
    mendfs mount --create mnt a/d{1..3}
    mendfs mount --foreground second b/d{1..3} 2>log &
    eventually grep -q "is in use by the mount at $PWD/mnt" log
    echo first >mnt/file
    mendfs unmount mnt
    eventually mountpoint -q second
    same "$(<second/file)" first
}

test_an_old_list_of_members_does_not_bring_back_an_old_state() {
    own_disks 64M 64M 64M 64M
    mendfs mount --create --data 1 --parity 1 mnt disks/{1,2}/m
    echo old >mnt/file
    sync mnt
    pull 1
    mendfs replace mnt disks/1/m disks/3/m
    mendfs replace mnt disks/2/m disks/4/m
    echo new >mnt/file
    mendfs unmount mnt
    rm -r disks/2/m
    plug 1
    exits 0 mendfs mount mnt disks/{1,2}/m
    contains "$output" "gone on elsewhere" disks/3/m disks/4/m
    exits 1 touch mnt/other
}

test_a_backup_that_is_put_back_is_not_taken_for_the_volume_that_went_on() {
    mendfs mount --create mnt d{1..3}
    sample mnt 2M
    remember
    mendfs unmount mnt
    mkdir backup
    cp -a d{1..3} backup
    mendfs mount mnt d1
    mendfs replace mnt d3 d4
    rm mnt/large
    mendfs unmount mnt
    rm -r d{1..3}
    mv backup/d{1..3} .
    mendfs mount mnt d{1..3}
    unchanged
    remount --accept-rollback d{1..3}
    remount d{1..3}
    is_healthy
    unchanged
}

test_clones_of_one_disk_do_not_take_each_other_s_places() {
    loop_disk disks/1 64M
    umount disks/1
    local i
    for i in 2 3 4; do cp disks/1.img "disks/$i.img"; done
    for i in {1..4}; do mount --mkdir -o loop "disks/$i.img" "disks/$i"; done
    mendfs create --data 2 --parity 2 disks/{1..4}/m
    umount disks/1
    rm -r disks/2/m
    mkdir mnt
    mendfs mount --repair manual mnt disks/{1..4}/m
    status_is '[.members[].state] == ["offline", "lost", "online", "online"]'
}

test_a_scrub_by_root_leaves_a_volume_to_its_owner() {
    mkdir disks
    chown nobody disks
    as_nobody mendfs create disks/{1..3}
    rm -r disks/2
    mendfs repair disks/{1..3}
    mendfs scrub disks/{1..3}
    same "$(find disks ! -user nobody)" "" "what belongs to others"
    as_nobody mendfs status disks/{1..3}
}

test_a_member_that_is_out_of_use_lets_its_disk_go() {
    local i
    for i in {1..4}; do disk "disks/$i" 64M; done
    mendfs mount --create --data 2 --parity 1 mnt disks/{1..4}/m
    sample mnt 2M
    remember
    mendfs remove mnt disks/4/m
    umount disks/4
    mv disks/3/m disks/3/aside
    eventually umount disks/3
    unchanged
}

run_tests "$@"
