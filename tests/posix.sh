#!/usr/bin/env bash
# POSIX, as judged by pjdfstest and fsx, and what Linux adds to it.
#
# FSX_SEEDS and FSX_OPERATIONS make fsx run for longer.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

PATH=$PATH:${XDG_CACHE_HOME:-$HOME/.cache}/mendfs/tools/bin
read -ra seeds <<<"${FSX_SEEDS:-1 2 3}"

# Everything that the kernel can say of each file. It answers from its cache until a remount.
describe() (
    cd mnt
    find . -printf '%p %i %y %m %U:%G %n %s %b %A@ %T@ %C@ %l\n' | sort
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
    fsx -f "$project/tests/suites/fsx.toml" -N "${FSX_OPERATIONS:-400}" -S "$1" -P . "mnt/fsx-$1"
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

# keeps_linux_semantics MOUNT_OPTIONS
keeps_linux_semantics() {
    small_volume -o "allow_other,suid,dev,$1"
    program semantics mnt
    sync mnt
    describe >cached
    crash
    mendfs mount mnt disks/{1..6}
    describe | diff cached -
    remount disks/{1..6}
    describe | diff cached -
}

test_what_linux_adds_to_posix_works_and_is_stored() {
    keeps_linux_semantics rw
}

test_the_same_holds_with_the_writeback_cache() {
    keeps_linux_semantics writeback_cache
}

test_the_same_checks_pass_on_a_filesystem_of_the_kernel() {
    mkdir local
    program semantics local Common
}

test_a_large_directory_is_listed_exactly_while_it_changes() {
    small_volume
    program listing mnt "${LISTING_ENTRIES:-10000}"
}

run_tests "$@"
