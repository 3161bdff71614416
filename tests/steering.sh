#!/usr/bin/env bash
# Settings, pauses, members that are taken offline, dry runs, and what outlasts a remount.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/disks.sh
source "$(dirname "$0")/lib/disks.sh"

test_settings_are_kept_and_a_flag_wins() {
    filled 4M d{1..3}
    same "$(mendfs set mnt | xargs)" "compression=off snapshots=off repair-rate=off scrub-interval=30d scrub-buckets=off"
    exits 2 mendfs set mnt repair-rate=5MiB scrub-interval=soon
    exits 2 mendfs set mnt colour=red
    mendfs set mnt "Repair-Rate = 20 MiB/s" $'scrub-interval=1s\r'
    eventually status_is '.last_scrub != null'
    remount --scrub-interval never d1
    exits 0 mendfs set mnt
    contains "$output" repair-rate=20MiB scrub-interval=1s "--scrub-interval never, which wins"
    status_is '.settings["scrub-interval"] == "never" and .settings["repair-rate"] == "20MiB"'
}

test_a_pause_holds_repair_and_the_report_outlasts_a_remount() {
    filled 8M --repair-delay 0 d{1..6}
    mendfs pause mnt
    rm -rf d1
    eventually status_is '.paused and any(.stalled[]; .job == "repair")'
    exits 1 mendfs scrub mnt
    contains "$output" "mendfs resume"
    dd if=/dev/zero of=mnt/meanwhile bs=1M count=2 conv=fsync status=none
    status_is '.last_repair == null and .state == "degraded"'
    mendfs resume mnt
    eventually status_is '.state == "healthy" and .last_repair != null'
    mendfs scrub mnt
    remount d1
    status_is '.last_repair.rebuilt_bytes > 0 and .repaired_at > 0 and .last_scrub.checked_bytes > 8e6'
}

test_a_member_that_is_offline_lets_go_of_its_disk_and_catches_up() {
    disks 32M 32M 32M 32M
    filled 8M --repair-delay 0 disk{1..4}/m
    mendfs offline mnt disk{1,2}/m
    status_is '[.members[] | select(.state == "offline" and (.reason | contains("mendfs online")))] | length == 2'
    same "$(find "/proc/$(daemon)/fd" -lname '*/disk[12]/*')" "" "what the daemon holds open"
    exits 1 mendfs offline mnt disk3/m
    contains "$output" "cannot do without"
    noise mnt/meanwhile 2M
    sync mnt
    remember
    status_is '.members[0].state == "offline"'
    mendfs online mnt disk{1,2}/m
    eventually status_is '.state == "healthy" and .can_lose == 2'
    survives "disk3/m disk4/m" disk{1..4}/m
}

test_offline_always_leaves_enough_members_to_write() {
    local member
    mendfs mount --create --data 4 --parity 2 mnt d{1..6}
    mendfs offline mnt d1
    touch mnt/{1..100}
    for member in d{2..6}; do mendfs offline mnt "$member" & done
    wait
    status_is '[.members[] | select(.state == "online")] | length == 4'
    dd if=/dev/zero of=mnt/file count=1 conv=fsync status=none
}

# foretells COMMAND ARGUMENT...: its dry run changes nothing, and is right to within a third.
foretells() {
    local before said written
    before=$(status '[.members[].address], .data, .parity')
    said=$(mendfs "$1" --dry-run "${@:2}")
    contains "$said" "would take about"
    same "$(status '[.members[].address], .data, .parity')" "$before" "the volume"
    said=$(awk '/MiB$/ {sum += $(NF - 1)} END {print int(sum * 1048576)}' <<<"$said")
    find disk* -name '*.shard' | sort >before
    mendfs "$@" >/dev/null
    written=$(find disk* -name '*.shard' | sort | comm -13 before - | xargs cat | wc -c)
    holds "3 * $said >= 2 * $written && 2 * $said <= 3 * $written"
}

test_a_dry_run_says_what_would_move() {
    disks 64M 64M 64M 64M 64M 64M
    filled 24M --segment-size 1MiB disk{1..4}/m
    remount disk1/m
    mendfs add --dry-run mnt disk5/m
    same "$(find disk5 -mindepth 1)" "" "the new place"
    exits 1 mendfs reshape --dry-run --data 5 --parity 2 mnt
    exits 1 mendfs remove --dry-run mnt disk{1,2}/m
    foretells add mnt disk5/m
    foretells replace mnt disk1/m disk6/m
    foretells reshape --parity 1 mnt
    foretells remove mnt disk2/m
    unchanged
}

run_tests "$@"
