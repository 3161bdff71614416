#!/usr/bin/env bash
# Volumes on shard servers: keys, restarts, and one writer at a time.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/servers.sh
source "$project/tests/lib/servers.sh"

test_synced_files_survive_the_death_of_every_process() {
    cluster 6
    mendfs mount --create mnt "${members[@]}"
    fill
    crash
    kill_server {1..6}
    for n in {1..6}; do start_server "$n"; done
    mendfs mount mnt "$(server 3)"
    unchanged
    eventually is_healthy
    survives_without 1 2
}

test_a_mount_outlasts_a_restart_of_every_server() {
    cluster 3
    mendfs mount --create --repair-delay 100ms mnt "${members[@]}"
    fill 1M
    signal_server TERM 1 2 3
    for n in 1 2 3; do wait "${server_pid[n]}"; done
    exits 3 mendfs status mnt
    exits 1 dd if=/dev/urandom of=mnt/unsure bs=4k count=1 conv=fsync
    for n in 1 2 3; do start_server "$n"; done
    eventually is_healthy
    rm -f mnt/unsure
    unchanged
    noise mnt/later 1M
    remember
    survives_without 2
}

test_nothing_works_without_the_key() {
    cluster 3
    same "$(stat -c %a key)" 600
    exits 1 mendfs keygen key
    contains "$output" "it exists"
    mendfs keygen other
    echo password >not-a-key
    unset MENDFS_KEY_FILE

    exits 2 mendfs serve --listen 127.0.0.1:0 d9
    contains "$output" --key-file
    exits 1 mendfs serve --listen 127.0.0.1:0 --key-file not-a-key d9
    contains "$output" "not a mendfs key"
    exits 1 mendfs create --key-file other "${members[@]}"
    contains "$output" "$(server 1)" "different key"
    [[ ! -e d1 ]] || fail "a server has made its directory unasked"

    mendfs create --key-file key "${members[@]}"
    mkdir mnt
    exits 1 mendfs mount mnt "${members[@]}"
    contains "$output" "$(server 1)" --key-file MENDFS_KEY_FILE
    exits 1 mendfs mount --key-file absent mnt "${members[@]}"
    contains "$output" absent "mendfs keygen"
    exits 1 mendfs mount --key-file other mnt "${members[@]}"
    contains "$output" "$(server 3)" "different key"
    [[ $output != *--create* ]] || fail "it suggests a new volume: $output"
    mendfs mount --key-file key mnt "${members[@]}"
}

test_a_server_with_another_key_is_offline_and_the_key_can_be_changed() {
    cluster 3
    mendfs mount --create mnt "${members[@]}"
    fill 1M
    mendfs keygen new
    kill_server 1
    start_server 1 --key-file new
    eventually status_is '.members[0] | .state == "offline" and (.reason | contains("different key"))'
    mendfs unmount mnt
    kill_server 2 3
    for n in 2 3; do start_server "$n" --key-file new; done
    mendfs mount --key-file new mnt "${members[@]}"
    unchanged
}

# Makes host 50 a machine that mounts: it sees none of our mounts, and we see none of its.
add_other_machine() {
    local ready
    add_host 50
    exec {ready}< <(exec nsenter --net=/run/netns/host50 unshare --mount --uts \
        sh -c 'hostname elsewhere && echo && exec sleep infinity')
    other_machine=$!
    read -r -u "$ready"
}

elsewhere() {
    nsenter --target "$other_machine" --net --mount --uts --wd "$@"
}

test_a_second_mount_is_refused_while_the_first_is_alive() {
    cluster 3
    add_other_machine
    elsewhere mendfs mount --create mnt "${members[@]}"
    exits 1 elsewhere mendfs mount --create second "${members[@]}"
    contains "$output" "already mounted at $PWD/mnt"
    exits 1 mendfs mount mnt "${members[@]}"
    contains "$output" "in use by the mount at $PWD/mnt on elsewhere"

    elsewhere sh -c 'echo undisturbed >mnt/file'
    elsewhere mendfs unmount mnt
    mendfs mount mnt "${members[@]}"
    same "$(<mnt/file)" undisturbed
}

old_mount_is_fenced() {
    local json
    json=$(elsewhere mendfs status --json mnt) || true
    jq -e 'all(.members[]; .reason // "" | contains("a newer mount"))' <<<"$json" >/dev/null
}

test_a_mount_that_was_cut_off_and_superseded_can_change_nothing() {
    cluster 3
    add_other_machine
    elsewhere mendfs mount --create --repair-delay 100ms mnt "${members[@]}"
    elsewhere sh -c 'echo old >mnt/file && sync mnt/file'
    unplug 50
    elsewhere sh -c 'echo stale >mnt/file && echo stale >mnt/stale'

    mendfs mount mnt "${members[@]}"
    same "$(ls mnt) $(<mnt/file)" "file old"
    echo new >mnt/file
    fill 1M
    # With the successor gone, only the epoch stands in the old mount's way.
    mendfs unmount mnt
    for n in 1 2 3; do checksums "d$n"; done >before

    plug_in 50
    eventually old_mount_is_fenced
    exits 1 elsewhere sync mnt/stale
    elsewhere mendfs unmount --force mnt && fail "it does not say that changes were given up"
    for n in 1 2 3; do checksums "d$n"; done >after
    diff before after
    mendfs mount mnt "${members[@]}"
    unchanged
}

run_tests "$@"
