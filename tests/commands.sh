#!/usr/bin/env bash
# What people and scripts depend on: usage, exit codes, JSON, and every way of ending a mount.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

# refused CODE PART ARGUMENT...: mendfs exits with CODE, says PART on stderr, and prints no result.
refused() {
    json "$1" mendfs "${@:3}" 2>stderr
    same "$output" "" "the stdout of ${*:3}"
    contains "$(<stderr)" "$2"
}

is_gone() {
    ! kill -0 "$1" 2>/dev/null
}

test_wrong_usage_exits_with_2_and_makes_nothing() {
    refused 2 Usage
    refused 2 frobnicate frobnicate
    refused 2 MEMBER create
    refused 2 MEMBER mount --create mnt
    refused 2 TARGET scrub
    refused 2 "needs 2 members" create disks/1
    refused 2 "needs 7 members" create --data 4 --parity 3 disks/{1..6}
    refused 2 --parity create --parity 0 disks/{1..6}
    refused 2 --parity create --parity 9 disks/{1..20}
    refused 2 --data create --data 33 disks/{1..40}
    refused 2 --data create --data many disks/{1..6}
    refused 2 "not a member" create ftp://host/{1..3}
    refused 2 shiny mount --create -o shiny mnt disks/{1..6}
    refused 2 --repair-delay mount --create --repair-delay soon mnt disks/{1..6}
    refused 2 --repair mount --create --repair maybe mnt disks/{1..6}
    refused 2 "inside one another" mount --create mnt mnt/{1..6}
    refused 2 "inside one another" mount --create disks/1/mnt disks/{1..6}
    refused 2 --strategy repair --strategy best disks/{1..6}
    refused 2 --to extract disks/{1..6}
    same "$(ls)" stderr
}

test_failures_exit_with_1_and_say_what_to_do() {
    mkdir mnt used
    touch used/photo file
    refused 1 "pass --create" mount mnt disks/{1..6}
    refused 1 "must be empty" create disks/{1..5} used
    refused 1 "must be empty" mount --create mnt disks/{1..5} file
    refused 1 "not a directory" mount --create file disks/{1..6}
    refused 1 "no mendfs volume" status mnt
    refused 1 "no mendfs volume" unmount mnt
    test ! -e disks
    mendfs create disks/{1..6}
    refused 1 "disks/1" create disks/{1..6}
    refused 1 "make it, or pass --create" mount nowhere disks/{1..6}
    is_healthy disks/{1..6}
}

test_the_code_follows_from_the_number_of_members() {
    local count code
    disk disks 500M
    mkdir -p disks/2/1/lost+found
    for count in 2:1+1 3:2+1 4:2+2 6:4+2 34:32+2; do
        code=${count#*:} count=${count%:*}
        seq -f "disks/$count/%g" "$count" | xargs mendfs create
        same "$(status '"\(.data)+\(.parity)"' "disks/$count/1")" "$code"
    done
}

test_mount_create_keeps_a_volume_that_exists() {
    stored_sample
    exits 0 mendfs mount --create --parity 3 -o " RW, NoAtime" --repair MANUAL mnt disks/{1..6}
    contains "$output" "keeps its 4+2 code"
    unchanged
}

test_json_has_the_fields_that_scripts_read() {
    stored_sample
    mendfs mount --repair manual mnt disks/{1..6}
    json 0 mendfs status --json mnt
    holds "$output" '[.state, .data, .parity, .can_lose] == ["healthy", 4, 2, 2]'
    holds "$output" 'has("last_repair") and .last_repair == null'
    holds "$output" "[.members[] | [.address, .state]] == [range(1; 7) | [\"$PWD/disks/\\(.)\", \"online\"]]"
    contains "$(mendfs status mnt)" "healthy: all data is safe" "$(jq -r .kernel <<<"$output") kernel"

    rm -r disks/2
    json 1 mendfs status --json mnt
    holds "$output" '[.state, .can_lose, .members[1].state] == ["degraded", 1, "lost"]'
    rm -r disks/5
    json 1 mendfs status --json disks/1
    holds "$output" '.can_lose == 0'

    json 0 mendfs repair --json mnt
    holds "$output" '.strategy == "cooperative" and .unrecoverable == []'
    holds "$output" '[.rebuilt_bytes, .helper_bytes, .exchange_bytes, .bound_bytes, .seconds] | all(. > 0)'
    holds "$output" "[.newcomers[].address] == [\"$PWD/disks/2\", \"$PWD/disks/5\"]"
    holds "$output" '([.newcomers[].rebuilt_bytes] | add) == .rebuilt_bytes'
    holds "$output" '([.newcomers[].received_bytes] | add) == .helper_bytes + .exchange_bytes'
    status_is ".last_repair == $output"

    json 0 mendfs scrub --json mnt
    holds "$output" '.checked_bytes > 0 and .repaired_shards == 0 and .unrecoverable == []'
}

test_unmount_returns_once_the_daemon_has_gone_and_refuses_while_files_are_open() {
    small_volume
    sample mnt
    remember
    exec 3<mnt/large
    refused 1 "close its files" unmount mnt
    unchanged
    exec 3<&-
    mendfs unmount mnt
    exits 1 pgrep --runstates D,R,S --full '^mendfs mount'
    same "$(ls /run/mendfs)" "" "what is left of the control socket"
    survives disks/1 disks/2
}

test_a_plain_umount_loses_nothing_and_a_mount_right_after_it_works() {
    small_volume
    local round
    for round in {1..5}; do
        noise file 3M
        cp file "mnt/$round"
        umount mnt
        mendfs mount mnt disks/{1..6}
        cmp file "mnt/$round"
    done
}

test_a_mount_right_after_a_crash_works() {
    small_volume
    local round
    for round in {1..5}; do
        noise file $((round * round * 30))K
        dd if=file of="mnt/$round" conv=fsync bs=1M status=none
        kill -KILL "$(daemon)"
        mendfs mount mnt disks/{1..6}
        cmp file "mnt/$round"
    done
    crash
    refused 1 "has gone" status mnt
    mendfs unmount mnt
    exits 32 mountpoint --quiet mnt
}

test_a_signal_ends_a_foreground_mount_cleanly() {
    disk disks 200M
    mendfs mount --create --foreground mnt disks/{1..6} &
    eventually mountpoint --quiet mnt
    sample mnt
    remember
    kill -TERM $!
    wait $!
    exits 32 mountpoint --quiet mnt
    survives disks/1 disks/2
}

is_extractable() {
    rm -rf copy out
    cp -a disks copy && mendfs extract --to out copy/{1..6} && test -e "out/$1"
}

test_changes_become_durable_with_no_sync() {
    small_volume
    echo soon >mnt/file
    eventually is_extractable file
}

test_every_way_of_asking_for_durability_gives_it() {
    small_volume
    local how
    for how in conv=fsync conv=fdatasync oflag=sync oflag=dsync; do
        dd if=/dev/zero of="mnt/$how" count=3 "$how" status=none
        crash
        mendfs mount mnt disks/{1..6}
        same "$(stat --format %s "mnt/$how")" 1536
    done
    echo directory >mnt/file
    sync mnt
    crash
    mendfs mount -o sync mnt disks/{1..6}
    echo option >>mnt/file
    crash
    mendfs mount -o dirsync mnt disks/{1..6}
    mv mnt/file mnt/moved
    crash
    mendfs mount mnt disks/{1..6}
    same "$(xargs <mnt/moved)" "directory option"
}

# Gives this test a /tmp, a home for nobody, and a FUSE device of its own with this mode.
user_machine() {
    mount -t tmpfs tmp /tmp
    mknod --mode "$1" /tmp/fuse c 10 229
    mount --bind /tmp/fuse /dev/fuse
    install --directory --owner nobody /tmp/home
    cd /tmp/home
}

test_an_ordinary_user_mounts_repairs_and_unmounts() {
    user_machine 666
    noise file 3M
    as_nobody mendfs mount --create --repair-delay 0s mnt disks/{1..6}
    same "$(findmnt --noheadings --output FSTYPE --mountpoint /tmp/home/mnt)" fuse.mendfs
    as_nobody cp file mnt/
    as_nobody sync mnt
    lose disks/{2,5}
    eventually as_nobody mendfs status mnt
    mendfs status mnt
    crash
    as_nobody mendfs mount mnt disks/{1..6}
    as_nobody mendfs unmount mnt
    as_nobody rm -r disks/{1,3}
    as_nobody mendfs mount mnt disks/{1..6}
    as_nobody cmp file mnt/file
    as_nobody fusermount3 -u mnt
    eventually is_gone "$(daemon)"
    mount --bind /dev/null /etc/fuse.conf
    exits 1 as_nobody mendfs mount -o allow_other mnt disks/{1..6}
    contains "$output" user_allow_other
}

test_where_fuse_is_closed_or_missing_the_error_says_what_to_do() {
    user_machine 600
    exits 1 as_nobody mendfs mount --create mnt disks/{1..6}
    contains "$output" "/dev/fuse is closed to this user" "mount as root"

    chmod 666 /tmp/fuse
    cp "$(command -v setpriv)" /run/bin
    exits 1 unshare --mount sh -c 'mount -t tmpfs none /usr/bin && exec "$@"' - \
        /run/bin/setpriv --reuid nobody /run/bin/mendfs mount --create mnt disks/{1..6}
    contains "$output" "needs fusermount3" "apt install fuse3"

    exits 1 unshare --mount sh -c 'mount -t tmpfs none /dev && exec "$@"' - mendfs mount --create mnt disks/{1..6}
    contains "$output" "FUSE is not available" "modprobe fuse"
    same "$(ls)" ""
}

test_shards_and_the_control_socket_are_closed_to_other_users() {
    umask 0
    mkdir -p disks/{1..6} /run/mendfs
    exits 1 mendfs mount --create mnt disks/{1..6}
    contains "$output" "closed to other users"
    chmod 755 /run/mendfs
    mendfs mount --create -o allow_other mnt disks/{1..6}
    sample mnt
    sync mnt
    same "$(find disks/* -mindepth 1 -perm /077)" "" "what is open to others"
    exits 1 as_nobody mendfs status mnt
    contains "$output" "only root and the user who mounted"
    exits 1 as_nobody mendfs unmount mnt
    exits 2 as_nobody ls /run/mendfs
    as_nobody cat mnt/empty
    remount disks/{1..6}
    exits 1 as_nobody cat mnt/empty
    contains "$output" "Permission denied"
    mendfs unmount mnt
    exits 1 as_nobody mendfs status disks/{1..6}
    contains "$output" "Permission denied"
}

test_the_demo_plays_the_story_and_cleans_up() {
    sample tree
    TMPDIR=$PWD exits 0 "$project/scripts/demo.sh" tree 8M
    contains "$output" degraded cooperative healthy "identical"
    same "$(ls)" tree
    exits 1 grep " $PWD/.* fuse.mendfs " /proc/self/mounts
}

run_tests "$@"
