#!/usr/bin/env bash
# The main job: directories are deleted, and grow back together.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"

test_deleted_directories_grow_back_with_no_command() {
    mendfs mount --create --repair-delay 1s mnt disks/{1..6}
    sample mnt 40M
    remember
    sync mnt
    rm -rf disks/2 disks/5
    exits 1 mendfs status mnt
    eventually test -d disks/2 -a -d disks/5
    eventually is_healthy
    same "$(status '.last_repair | "\(.strategy) \(.newcomers | length)"')" "cooperative 2"
    mendfs unmount mnt
    rm -rf disks/1 disks/3
    mendfs mount -o ro mnt disks/{1..6}
    unchanged
}

run_tests "$@"
