#!/usr/bin/env bash
# Volumes of every released format version must open, whole. A fixture is never made again.
#
#   format-1           4+2 in directories. Its tree has two levels
#   format-1-bucket    2+1 in S3 prefixes, with a file for each object
#   format-1-servers   2+1 on shard servers, with their key, which guards nothing else
#   format-1-features  2+1, encrypted and compressed, with snapshots from both sides of a rollback,
#                      a segment that has been cleaned, and its passphrase
#
# The mounts of all but the third were killed, so their last changes are only in the journal.
# Beside the members is what `describe` printed before the mount ended.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/servers.sh
source "$project/tests/lib/servers.sh"
# shellcheck source=tests/lib/s3.sh
source "$project/tests/lib/s3.sh"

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

# opens_whole_and_is_changed MEMBER...: remembers what the volume then holds, and unmounts it.
opens_whole_and_is_changed() {
    mendfs mount mnt "$@"
    holds_the_described
    same "$(mendfs scrub --json mnt | jq .damaged_shards)" 0 "the count of damaged shards"
    is_healthy || fail "the volume is not healthy"
    sample mnt/new 1M
    remember
    mendfs unmount mnt
}

unpack_bucket() {
    local object
    unpack 1-bucket
    start_store
    for object in p?/*/*; do s3 "$object" --upload-file "$object"; done
    members=(s3://mendfs/p{1..3})
}

unpack_servers() {
    local n
    # No server starts until the fixture's key has replaced the cluster's.
    cluster 0
    rm key
    unpack 1-servers
    for n in 1 2 3; do
        add_host "$n"
        start_server "$n"
        members+=("$(server "$n")")
    done
}

test_version_1_opens_whole_and_can_be_changed() {
    unpack 1
    opens_whole_and_is_changed d{1..6}
    rm -r d1 d2
    mendfs mount mnt d{1..6}
    unchanged
}

test_version_1_keeps_its_format_until_it_is_upgraded_and_its_width_until_it_is_reshaped() {
    unpack 1
    mendfs mount mnt d{1..6}
    status_is '.features == [] and .metadata_parity == 2'
    exits 1 mendfs add --fast mnt ssd
    contains "$output" "mendfs upgrade"
    mendfs upgrade mnt
    mendfs add mnt d7
    status_is '.features == ["segment-classes"] and .metadata_parity == 4 and .data == 4'
    mendfs reshape --parity 2 mnt
    status_is '.data == 5 and .follows_members and .state == "healthy"'
    mendfs unmount mnt
    mendfs upgrade d{1..7}
    mendfs mount mnt d1
    holds_the_described
    find mnt | sort >names
    mendfs unmount mnt
    rm -r d{2,4,6}
    mendfs mount -o ro mnt d1
    find mnt | sort | diff names -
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

test_version_1_in_a_bucket_opens_whole_and_can_be_changed() {
    unpack_bucket
    opens_whole_and_is_changed "${members[@]}"
    mendfs mount mnt "${members[@]}"
    unchanged
}

test_version_1_in_a_bucket_is_read_without_one_member() {
    unpack_bucket
    # It has a data shard of every segment.
    delete_prefix p1
    mendfs mount -o ro mnt "${members[@]}"
    holds_the_described
}

test_version_1_on_servers_opens_whole_and_can_be_changed() {
    unpack_servers
    opens_whole_and_is_changed "${members[@]}"
    mendfs mount mnt "${members[@]}"
    unchanged
}

test_version_1_on_servers_is_read_without_any_one_member() {
    local gone
    unpack_servers
    mkdir aside
    for gone in 1 2 3; do
        mv "d$gone"/* aside
        mendfs mount -o ro mnt "${members[@]}"
        holds_the_described
        mendfs unmount mnt
        mv aside/* "d$gone"
    done
}

test_a_volume_with_every_feature_opens_whole_and_is_rebuilt() {
    local name
    unpack 1-features
    export MENDFS_PASSPHRASE_FILE=passphrase
    status_is '.compression_ratio > 1.5' d{1..3}
    opens_whole_and_is_changed d{1..3}
    rm -r d1
    mendfs repair d{1..3}
    rm -r d2
    mendfs mount -o ro mnt d{1..3}
    unchanged
    status_is '.encrypted and .settings.compression == "zstd" and .snapshots == 3'
    for name in first second; do
        describe "mnt/.snapshots/$name" | diff "described-$name" - || fail "the snapshot $name has changed"
    done
}

# read_by_the_page MEMBER...: the reader must find what a mount does, in a tree of two levels.
read_by_the_page() {
    exits 0 python3 "$project/tests/programs/reader.py" out "$@"
    same "$output" "levels: 2"
    mendfs mount -o ro mnt "$@"
    remember
    unchanged out
    diff <(find mnt -type f -printf '%n %P\n' | sort) <(find out -type f -printf '%n %P\n' | sort)
    mendfs unmount mnt
    rm -r out
}

test_a_reader_that_knows_only_the_documented_format_finds_every_file() {
    unpack 1
    read_by_the_page d{1..6}

    mendfs create --segment-size 64KiB --fast ssd new{1..6}
    mendfs mount mnt ssd new{1..6}
    sample mnt 2M
    touch mnt/small/name-{1..1000}
    mendfs unmount mnt
    read_by_the_page ssd new{1..6}
}

run_tests "$@"
