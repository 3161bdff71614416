#!/usr/bin/env bash
# Every way of ending a mount: what it saves, what it waits for, and what it does if the daemon hangs.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"
# shellcheck source=tests/lib/machine.sh
source "$(dirname "$0")/lib/machine.sh"

# foreground ARGUMENT...: mounts d1 to d3 at mnt, and leaves the process in $mount.
foreground() {
    mendfs mount --create --foreground "$@" mnt d{1..3} &
    mount=$!
    eventually mountpoint --quiet mnt
    ls mnt >/dev/null
}

# dirty HOW TARGET: copies `file` there, and leaves its pages dirty in the kernel.
dirty() {
    rm -f said
    python3 "$project/tests/programs/holder.py" "$1" file "$2" >said &
    await_line said written
}

is_unmounted() {
    ! grep -F " $PWD/mnt " /proc/self/mountinfo
}

# An ended process has at most the thread that waits to be reaped.
has_ended() {
    local threads=("/proc/$1"/task/*)
    ((${#threads[@]} == 1)) && [[ $(ps -o state= "$1" || true) != [DRST] ]]
}

is_stopped() {
    [[ $(ps -L -o state= "$mount" | sort -u) == T ]]
}

# Its threads stop one by one, some time after the signal.
freeze() {
    kill -STOP "$mount"
    eventually is_stopped
}

test_a_signal_saves_the_dirty_pages_of_open_files() {
    noise file 1M
    foreground -o writeback_cache
    dirty write mnt/written
    dirty mmap mnt/mapped
    kill -TERM "$mount"
    wait "$mount"
    is_unmounted
    mendfs mount mnt d1
    cmp file mnt/written
    cmp file mnt/mapped
}

test_a_signal_saves_dirty_pages_after_a_lazy_unmount() {
    helpers
    noise file 1M
    foreground
    dirty mmap mnt/mapped
    umount --lazy mnt
    is_unmounted
    kill -HUP "$mount"
    wait "$mount"
    mendfs mount mnt d1
    cmp file mnt/mapped
}

test_a_signal_saves_the_dirty_pages_of_programs_that_the_daemon_cannot_see() {
    noise file 1M
    mkdir mnt
    # The daemon gets a /proc of its own, and shares its mounts.
    mount --make-rshared /
    mount --make-private /proc
    unshare --pid --fork --mount-proc --propagation unchanged mendfs mount --create --foreground mnt d{1..3} &
    local container=$!
    eventually mountpoint --quiet mnt
    dirty mmap mnt/mapped
    kill -TERM "$(daemon)"
    wait "$container"
    mendfs mount mnt d1
    cmp file mnt/mapped
}

test_a_stop_that_cannot_save_dirty_pages_fails() {
    noise file 1M
    foreground 2>log
    dirty mmap mnt/mapped
    sync mnt
    rm -r d{1..3}
    touch d{1..3}
    eventually status_is '.state == "unavailable"'
    kill -TERM "$mount"
    wait "$mount" && fail "the daemon exited with success"
    contains "$(<log)" "files that are still open"
}

test_umount_waits_for_the_daemon_however_it_is_called() {
    helpers
    local words
    for words in mnt "$PWD/mnt" "$PWD/mnt/" "-c $PWD/mnt" "-f $PWD/mnt" "-R $PWD/mnt" "-N $$ $PWD/mnt"; do
        foreground
        echo "$words" >>mnt/file
        echo "$words" >>file
        # shellcheck disable=SC2086
        strace --follow-forks --output trace -e trace=execve umount $words
        contains "$(<trace)" umount.fuse.mendfs
        has_ended "$mount"
        wait "$mount"
    done
    mount -t mendfs "$PWD/d1" mnt
    cmp file mnt/file
    strace --follow-forks --output trace -e trace=execve umount "$PWD/mnt"
    contains "$(<trace)" umount.fuse.mendfs
    same "$(</run/mount/utab)" "" "what is left in utab"
}

test_after_an_unmount_that_does_not_wait_the_daemon_saves_and_tidies_up() {
    helpers
    local how
    for how in "fusermount3 -u" "fusermount3 -uz" "umount -i" "umount -l" "umount -lf"; do
        foreground
        echo "$how" >>mnt/file
        echo "$how" >>file
        $how mnt
        wait "$mount"
        same "$(ls /run/mendfs)$(</run/mount/utab)" "" "what $how leaves"
    done
    mendfs mount mnt d1
    cmp file mnt/file
}

test_the_disks_are_free_once_unmount_returns() {
    local round pid
    noise file 20M
    disk disk 200M
    mkdir bound
    for round in {1..5}; do
        mount --bind disk bound
        mendfs mount --create mnt bound/{1..3}
        pid=$(daemon)
        cp file mnt/file
        mendfs unmount mnt
        has_ended "$pid" || fail "the daemon still runs in round $round"
        umount bound
    done
}

test_umount_f_frees_the_mount_of_a_stopped_daemon_which_saves_when_it_goes_on() {
    helpers
    foreground
    echo kept >mnt/file
    exec 3<mnt/file
    exits 32 umount -f "$PWD/mnt"
    contains "$output" busy
    freeze
    exits 0 umount -f "$PWD/mnt"
    contains "$output" "process $mount" "still holds the members"
    is_unmounted
    exec 3<&-

    # This one gets the device number that has come free, unless another test takes it first.
    mendfs mount --create other e{1..3}
    kill -CONT "$mount"
    wait "$mount"
    is_healthy other
    mendfs mount mnt d1
    same "$(<mnt/file)" kept
}

test_unmount_force_kills_a_stopped_daemon_and_frees_its_members() {
    foreground
    echo synced >mnt/file
    sync mnt
    freeze
    stat --file-system mnt &
    local waiting=$!
    exits 0 mendfs unmount --force mnt/
    contains "$output" "killed the daemon"
    has_ended "$mount"
    same "$(ls /run/mendfs)$(</run/mount/utab)" "" "what is left"
    wait "$waiting" && fail "a call on the mount has succeeded"
    mendfs mount mnt d1
    same "$(<mnt/file)" synced
}

test_commands_reach_the_daemon_through_a_bind_mount_that_outlives_the_first() {
    foreground
    mkdir mnt/part bound
    mount --bind mnt/part bound
    exits 0 mendfs unmount mnt
    contains "$output" "still mounted elsewhere"
    is_healthy bound
    mendfs unmount bound
    has_ended "$mount"
}

run_tests "$@"
