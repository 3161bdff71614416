#!/usr/bin/env bash
# Tests this checkout against the program of the first release, which it builds from git: the
# volumes, shard servers and daemons of that release must go on working. It runs as root.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/../tests/lib/shards.sh"

readonly RELEASE=35f229e
export OLD=${OLD:-${XDG_CACHE_HOME:-$HOME/.cache}/mendfs/release-$RELEASE/bin/mendfs}

build() {
    local source
    source=$(mktemp -d)
    git -C "$project" archive "$RELEASE" | tar --extract --directory "$source"
    cargo install --quiet --locked --path "$source" --root "${OLD%/bin/mendfs}"
    rm -rf "$source"
}

test_volumes_go_back_and_forth() {
    own_disks 64M 64M 64M 64M 64M 64M
    "$OLD" mount --create mnt disks/{1..6}/m
    sample mnt/first
    remember
    is_healthy
    mendfs unmount mnt

    rm -r disks/2/m
    mendfs mount --repair-delay 0s mnt disks/1/m
    unchanged
    eventually is_healthy
    sample mnt/second
    remember
    sync mnt
    crash
    mendfs unmount mnt

    "$OLD" mount mnt disks/1/m
    unchanged
    "$OLD" scrub mnt
    survives disks/{3,4}/m
}

test_an_upgraded_or_new_volume_is_refused_by_name_and_left_alone() {
    local volume command
    "$OLD" mount --create mnt old/{1..6}
    sample mnt
    remember
    exits 1 mendfs upgrade mnt
    contains "$output" "mounted by mendfs 0.1.0"
    mendfs unmount mnt
    mendfs mount mnt old/1
    mendfs upgrade mnt
    sync mnt
    crash
    mendfs unmount mnt
    mendfs create new/{1..3}
    fingerprint old new >before
    for volume in old new; do
        for command in "mount mnt" "mount --create mnt" "mount --accept-rollback mnt" repair scrub; do
            # shellcheck disable=SC2086
            exits 1 "$OLD" $command "$volume"/*
            contains "$output" segment-classes
        done
    done
    fingerprint old new | diff before -
    mendfs mount mnt old/1
    unchanged
}

test_a_volume_with_many_segments_stays_open_to_the_release_until_it_is_upgraded() {
    local i
    disk disks 400M
    "$OLD" create disks/{1..3}
    mendfs mount --create mnt disks/1
    # Each of these is sealed as a segment.
    for i in {1..4200}; do dd if=/dev/urandom of="mnt/$((i % 10))" bs=80K count=1 conv=fsync status=none; done
    remember
    mendfs unmount mnt
    same "$(find disks -mindepth 3 -type d)" ""
    "$OLD" mount mnt disks/1
    unchanged
    mendfs unmount mnt
    mendfs upgrade disks/1
    test -n "$(find disks -mindepth 3 -type d)"
    mendfs mount mnt disks/1
    unchanged
}

test_old_servers_serve_and_repair_for_a_new_mount() {
    export MENDFS_KEY_FILE=$PWD/key
    mendfs keygen key
    local i servers=(mend://127.0.0.1:740{1..6})
    for i in {1..6}; do
        disk "disks/$i" 200M
        "$OLD" serve --listen "127.0.0.1:740$i" "disks/$i/m" >"address$i" &
        eventually test -s "address$i"
    done
    mendfs mount --create --repair manual mnt "${servers[@]}"
    contains "$(status '.warnings[]')" "127.0.0.1:7401 runs mendfs 0.1.0"
    sample mnt
    remember
    sync mnt
    lose disks/{1,2}/m
    json 0 mendfs repair --json mnt
    holds "$output" '.exchange_bytes > 0'
    mendfs scrub mnt
    mendfs unmount mnt
    rm -r disks/{3,4}/m
    mendfs mount -o ro mnt "${servers[@]}"
    unchanged
}

test_new_servers_serve_an_old_mount() {
    export MENDFS_KEY_FILE=$PWD/key
    mendfs keygen key
    local i
    for i in {1..3}; do
        mendfs serve --listen "127.0.0.1:740$i" "d$i" >"address$i" &
        eventually test -s "address$i"
    done
    "$OLD" mount --create --repair-delay 0s mnt mend://127.0.0.1:740{1..3}
    sample mnt
    remember
    sync mnt
    lose d1
    eventually is_healthy
    unchanged
}

[[ -x $OLD ]] || build
run_tests "$@"
