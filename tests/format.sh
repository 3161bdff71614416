#!/usr/bin/env bash
# Volumes of every released format version must open, whole. A fixture is never made again.
#
# format-1.tar.xz is a 4+2 volume whose mount was killed. Its tree has two levels, and its last
# changes are only in the journal. Beside the members is what `describe` printed before the kill.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"

# describe DIRECTORY: everything that a user can store.
describe() (
    cd "$1"
    checksums .
    find . -mindepth 1 -printf '%i %U:%G %n %T@ %C@ %p\n' | sort
    find . -type f -printf '%s %b %p\n' | sort
    find . -type c -exec stat --format '%t:%T %n' {} +
    find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match - --encoding hex
)

unpack() {
    tar --extract --file "$project/tests/fixtures/format-$1.tar.xz"
    mkdir mnt
}

holds_the_described() {
    describe mnt >found
    diff described found >&2 || fail "the volume is not as it was stored"
}

test_version_1_opens_whole_and_can_be_changed() {
    unpack 1
    mendfs mount mnt d{1..6}
    holds_the_described
    same "$(mendfs scrub --json mnt | jq .damaged_shards)" 0 "the count of damaged shards"
    sample mnt/new 1M
    remember
    mendfs unmount mnt
    rm -r d1 d2
    mendfs mount mnt d{1..6}
    unchanged
}

test_version_1_is_decoded_and_rebuilt_from_parity() {
    local gone
    for gone in "d1 d2" "d3 d4" "d5 d6"; do
        unpack 1
        # shellcheck disable=SC2086
        rm -r $gone
        mendfs mount -o ro mnt d{1..6}
        holds_the_described
        mendfs unmount mnt
        rm -r d? mnt
    done

    unpack 1
    mendfs mount --repair manual mnt d{1..6}
    find d2 d5 -name '*.shard' -size +100k -exec sha1sum {} + >shards
    rm -r d2 d5
    mendfs repair mnt
    sha1sum --check --quiet shards
}

run_tests "$@"
