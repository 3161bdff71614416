#!/usr/bin/env bash
# POSIX, as judged by pjdfstest and fsx, and what Linux adds to it.
#
# FSX_SEEDS, FSX_OPERATIONS, MIRROR_LOSSES and LISTING_ENTRIES make the tests longer.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

PATH=$PATH:${XDG_CACHE_HOME:-$HOME/.cache}/mendfs/tools/bin
read -ra seeds <<<"${FSX_SEEDS:-1 2 3}"

# With `describe`, all that the kernel can say of each file. It answers from its cache until a remount.
change_times() {
    find mnt -printf '%i %T@ %C@\n' | sort
}

describe() (
    cd mnt
    find . -printf '%p %i %y %m %U:%G %n %s %b %A@ %l\n' | sort
    find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match - --encoding hex
    find . -type f -size -20M -print0 | sort -z | xargs -0r sha1sum
)

passes_pjdfstest() {
    disk other 1M
    pjdfstest --configuration-file "$project/tests/suites/pjdfstest.toml" --path "$PWD/mnt" \
        --secondary-fs "$PWD/other" >report || fail "$(grep -v ' ok$' report)"
    [[ $(tail -n 1 report) =~ \ 0\ failed.*\ ([0-9]+)\ passed ]] || fail "$(tail -n 1 report)"
    ((BASH_REMATCH[1] >= 383)) || fail "$(grep -v ' ok$' report)"
    tail -n 1 report
}

test_pjdfstest() {
    small_volume -o allow_other,suid,dev
    passes_pjdfstest
}

test_pjdfstest_with_two_members_gone() {
    small_volume -o allow_other,suid,dev --repair manual
    lose disks/{2,5}
    passes_pjdfstest
    status_is '.can_lose == 0'
}

# passes_fsx SEED
passes_fsx() {
    fsx -f "$project/tests/suites/fsx.toml" -N "${FSX_OPERATIONS:-250}" -S "$1" -P . "mnt/fsx-$1"
}

test_fsx() {
    local seed
    small_volume
    for seed in "${seeds[@]}"; do passes_fsx "$seed"; done
    remember
    survives disks/1 disks/2
}

test_fsx_with_the_writeback_cache() {
    small_volume -o writeback_cache
    passes_fsx "$((seeds[0] + 100))"
    remember
    survives disks/1 disks/2
}

test_fsx_while_members_are_deleted_and_rebuilt() {
    local seed=$((seeds[0] + 200))
    small_volume --repair-delay 0s
    until [[ -e stop ]]; do
        passes_fsx $((++seed))
        rm -f "mnt/fsx-$((seed - 1))"
    done &
    local pair
    for pair in 2,5 1,3 4,6; do
        sleep 1
        lose "disks/${pair%,*}" "disks/${pair#*,}"
        eventually is_healthy
    done
    touch stop
    wait $!
    remember
    survives disks/2 disks/5
}

# keeps_linux_semantics MOUNT_OPTIONS: leaves the times before a crash in cached-times.
keeps_linux_semantics() {
    small_volume -o "allow_other,suid,dev,$1"
    program semantics mnt
    sync mnt
    describe >cached
    change_times >cached-times
    crash
    mendfs mount mnt disks/{1..6}
    describe | diff cached -
    change_times >stored-times
    remount disks/{1..6}
    describe | diff cached -
    change_times | diff stored-times -
}

test_what_linux_adds_to_posix_works_and_is_stored() {
    keeps_linux_semantics rw
    diff cached-times stored-times
}

test_the_same_holds_with_the_writeback_cache_but_times_may_move_on() {
    keeps_linux_semantics writeback_cache
    same "$(paste cached-times stored-times | awk '$5 < $2 || $6 < $3')" "" "what has become older"
    noise file 1M
    touch --date @1.5 file
    remount -o writeback_cache disks/{1..6}
    cp --preserve=timestamps file mnt/
    remount disks/{1..6}
    same "$(stat --format %.1Y mnt/file)" 1.5
}

test_the_same_checks_pass_on_a_filesystem_of_the_kernel() {
    mkdir local
    program semantics local Common
}

test_users_at_once_agree_with_a_local_copy_while_members_come_and_go() {
    local user users=() pair
    small_volume --repair-delay 0s
    for user in 1 2 3; do
        program mirror "$user" stop {mnt,local}/"$user" &
        users+=($!)
    done
    for pair in ${MIRROR_LOSSES:-1,4 2,6}; do
        sleep 1
        lose "disks/${pair%,*}" "disks/${pair#*,}"
        eventually is_healthy
    done
    touch stop
    for user in "${users[@]}"; do wait "$user"; done
    remember local
    survives disks/3 disks/5
}

test_a_large_directory_is_listed_exactly_while_it_changes() {
    small_volume
    program listing mnt "${LISTING_ENTRIES:-4000}"
}

test_an_asynchronous_direct_write_with_dsync_survives_a_crash() {
    local flag pid
    small_volume
    for flag in O_DSYNC RWF_DSYNC; do
        # The kernel would wait for a write that makes the file longer.
        head -c 8K /dev/zero >mnt/file
        sync mnt/file
        pid=$(daemon)
        program direct mnt/file "$flag" "$pid"
        tail --pid "$pid" --sleep-interval 0.02 --follow /dev/null
        mendfs mount mnt disks/{1..6}
        same "$(head -c 3 mnt/file)" NNN "the file after a write with $flag"
    done
}

test_an_asynchronous_direct_write_leaves_no_old_bytes_in_the_cache() {
    small_volume
    touch mnt/file
    program direct mnt/file race
}

# as UID COMMAND...
as() {
    setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"
}

test_allow_root_keeps_others_out_of_what_the_kernel_has_cached() {
    local owner user attempt command
    mknod --mode 666 /run/fuse c 10 229
    mount --bind /run/fuse /dev/fuse
    echo user_allow_other >/run/fuse.conf
    mount --bind /run/fuse.conf /etc/fuse.conf
    mount -t tmpfs tmp /tmp
    for owner in 0 "$(id -u nobody)"; do
        install --directory --owner "$owner" "/tmp/$owner"
        cd "/tmp/$owner"
        as "$owner" mendfs mount --create -o allow_root mnt disks/{1..3}
        as "$owner" sh -c 'mkdir mnt/inner && echo private >mnt/inner/file && ln -s file mnt/inner/link'
        # With no bits for the group, the kernel has no reason to ask for an ACL.
        chmod 707 mnt mnt/inner mnt/inner/file
        for attempt in 'cat file' 'ls .' 'stat file' 'readlink -v link' 'tee -a file'; do
            read -ra command <<<"$attempt"
            for user in "$owner" 0; do (cd mnt/inner && as "$user" "${command[@]}"); done
            (cd mnt/inner && is_refused "${command[@]}")
        done
        is_refused cat mnt/inner/file
        as "$owner" mendfs unmount mnt
    done
}

is_refused() {
    if output=$(as 54321 "$@" 2>&1); then fail "another user could run '$*': $output"; fi
    contains "$output" "Permission denied"
}

test_a_volume_that_cannot_write_refuses_to_open_files_for_writing() {
    local options attempt
    own_disks 32M 32M 32M 32M
    mendfs mount --create mnt disks/{1..4}
    echo old >mnt/file
    mendfs unmount mnt
    pull 1
    pull 2
    for options in rw writeback_cache; do
        # Half of the members cannot tell whether the other half has gone on without them.
        mendfs mount -o "$options" mnt disks/{1..4}
        status_is .read_only
        contains ",$(findmnt --noheadings --output VFS-OPTIONS --mountpoint mnt)" ,rw,
        same "$(<mnt/file)" old
        for attempt in ': >>mnt/file' ': <>mnt/file' ': >mnt/new' 'rm mnt/file' 'touch mnt/file'; do
            exits 1 bash -c "$attempt"
            contains "$output" "Read-only file system"
        done
        mendfs unmount mnt
    done
}

test_options_of_mount_are_ignored_only_where_that_changes_nothing() {
    exits 2 mendfs mount --create -o strictatime mnt disks/{1..6}
    contains "$output" "never changes an access time"
    small_volume -o norelatime,nolazytime,iversion,user_id=0,group_id=0
}

run_tests "$@"
