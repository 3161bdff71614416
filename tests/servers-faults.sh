#!/usr/bin/env bash
# Shard servers that die, hang, crawl, are cut off or lose their disk while the volume is in use.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/servers.sh
source "$project/tests/lib/servers.sh"

shards_of() {
    find "d$1" -name '*.shard' -printf '%f %i\n' | sort
}

# goes_around FAULT CURE: server 2 has the fault while files are read and written. Once cured, it
# gets just the shards that it missed.
goes_around() {
    cluster 6
    mendfs mount --create mnt "${members[@]}"
    fill
    remount --repair-delay 100ms "${members[@]}"
    shards_of 2 >before

    $1
    unchanged
    noise mnt/meanwhile 3M
    rm mnt/small/1
    sync mnt/meanwhile
    remember
    server_is 2 offline
    same "$(status '"\(.state) \(.can_lose)"')" "degraded 1"
    reason=$(status '.members[1].reason')

    $2
    eventually is_healthy
    same "$(status '.last_repair.newcomers | map(.address) | join(" ")')" "$(server 2)"
    shards_of 2 >after
    same "$(join before after | awk '{ print $2 == $3 ? "kept" : "rewritten" }' | sort -u)" kept
    status_is '.last_repair.rebuilt_bytes < 1500000'
    survives_without 1 3
}

test_a_dead_server_is_gone_around_and_catches_up() {
    goes_around "kill_server 2" "start_server 2"
}

test_a_stopped_server_is_gone_around_and_catches_up() {
    goes_around "signal_server STOP 2" "signal_server CONT 2"
    contains "$reason" "no sign of life"
}

test_a_partitioned_server_is_gone_around_and_catches_up() {
    goes_around "unplug 2" "plug_in 2"
}

# mount_with_slow_server RATE: a 2+2 volume, whose server 2 has a link of this rate.
mount_with_slow_server() {
    cluster 4
    mendfs mount --create mnt "${members[@]}"
    # Several segments, so that some have a data shard there.
    for n in 1 2 3; do
        noise "mnt/$n" 4M
        sync "mnt/$n"
    done
    remember
    remount --member-deadline 4s "${members[@]}"
    throttle 2 "$1"
}

test_a_crawling_server_is_gone_around() {
    mount_with_slow_server 40kbit
    kill_server 4
    # Its shard of this would take ten minutes.
    noise mnt/meanwhile 6M
    sync mnt/meanwhile
    rm mnt/meanwhile
    unchanged
}

test_writes_go_around_a_server_that_lags_behind_the_others() {
    mount_with_slow_server 500kbit
    noise mnt/meanwhile 16M
    sync mnt/meanwhile
    status_is '.members[1].errors > 0 and .lacking_segments > 0'
}

test_reads_go_around_a_server_that_lags_behind_the_others() {
    mount_with_slow_server 100kbit
    local before
    before=$(awk '$1 == "port2:" { print $2 }' /proc/net/dev)
    unchanged
    # Its part of the files is several MiB.
    (($(awk '$1 == "port2:" { print $2 }' /proc/net/dev) - before < 1 << 20))
}

test_a_slow_server_is_kept_if_the_volume_cannot_spare_it() {
    cluster 2
    mendfs mount --create --member-deadline 4s mnt "${members[@]}" directory
    rm -r directory
    echo "in its place" >directory
    throttle 2 1mbit
    noise mnt/file 1500K
    sync mnt/file
    server_is 2 online
}

test_a_volume_mounts_while_servers_hang() {
    cluster 6
    mendfs mount --create mnt "${members[@]}"
    fill 1M
    mendfs unmount mnt
    signal_server STOP 1
    unplug 4
    exits 0 mendfs mount --repair-delay 100ms mnt "${members[@]}"
    contains "$output" "$(server 1) is offline" "$(server 4) is offline"
    unchanged
    noise mnt/meanwhile 1M
    sync mnt/meanwhile
    remember
    signal_server CONT 1
    plug_in 4
    eventually is_healthy
    survives_without 2 3
}

test_the_mount_point_of_a_servers_absent_disk_stays_empty() {
    disk d2 64M
    cluster 3
    mendfs mount --create --repair-delay 100ms mnt "${members[@]}"
    fill 1M
    mkdir aside
    mount --move d2 aside
    eventually server_is 2 offline
    noise mnt/meanwhile 1M
    sync mnt/meanwhile
    remember
    exits 1 mendfs repair mnt
    contains "$output" "no disk is mounted at $PWD/d2"
    same "$(ls -A d2)" ""
    mount --move aside d2
    eventually is_healthy
    survives_without 1
}

run_tests "$@"
