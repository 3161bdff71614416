#!/usr/bin/env bash
# Growing, shrinking and recoding a mounted volume. Each test ends by losing as much as it may.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/disks.sh
source "$(dirname "$0")/lib/disks.sh"
# shellcheck source=tests/lib/machine.sh
source "$(dirname "$0")/lib/machine.sh"

readonly MIB=$((1 << 20))

# fill NAME: writes a file until the volume is full, and leaves its size in $size.
fill() {
    exits 1 dd if=/dev/urandom of="mnt/$1" bs=1M
    contains "$output" "No space left"
    sync mnt
    size=$(stat -c %s "mnt/$1")
}

# in_use COMMAND...: runs it while files are written and read, and remembers the new ones.
in_use() {
    local worker
    noise piece 200K
    cp mnt/large large
    (
        for ((i = 0; i < 20; i++)); do
            dd if=piece of="mnt/piece$i" conv=fsync status=none
            cmp mnt/large large
            [[ ! -e finished ]] || break
        done
    ) &
    worker=$!
    "$@"
    touch finished
    wait $worker
    for file in mnt/piece*; do cmp piece "$file"; done
    rm finished mnt/piece*
    unchanged
}

# refused COMMAND... -- TEXT...
refused() {
    local command=()
    while [[ $1 != -- ]]; do command+=("$1") && shift; done
    exits 1 mendfs "${command[@]}"
    contains "$output" "${@:2}"
}

test_unequal_disks_fill_to_within_a_twentieth_of_the_best() {
    disks 96M 112M 128M 144M 400M
    mendfs mount --create --data 2 mnt disk{1..5}/m
    fill all
    # The largest takes one shard of every segment, and the other 480 MiB take three.
    holds "$size >= 480 * $MIB / 3 * 2 * 95 / 100"
    is_healthy
    remember
    survives "disk5/m disk4/m" disk{1..5}/m
}

test_members_on_one_device_never_share_a_segment() {
    disks 64M 64M 64M 64M 64M 256M
    filled 24M --data 4 disk{1..5}/m disk6/{a,b,c}
    disk disk7 64M
    mendfs add mnt disk7/m disk6/d
    mendfs remove mnt disk1/m
    mendfs unmount mnt
    same "$(segment_counts disk6 | sort -u)" 1 "the shards of a segment on the shared device"
    survives "disk6/a disk6/b disk6/c disk6/d disk2/m" disk{2..5}/m disk7/m
}

test_add_makes_room_in_a_full_volume() {
    disks 32M 32M 32M 32M 32M 32M 32M
    mendfs mount --create mnt disk{1..6}/m
    fill old
    local before=$size
    mendfs add mnt disk7/m
    status_is '.state == "healthy" and (.rearranging | not) and .last_repair == null'
    fill new
    holds "$before + $size >= $before * 7 / 6 * 97 / 100"
    remember
    survives "disk1/m disk7/m" disk{1..7}/m
}

test_remove_empties_a_member_while_in_use() {
    disks 32M 48M 64M 64M 64M 96M 96M
    filled 24M --data 4 disk{1..7}/m
    in_use mendfs remove mnt disk6/m
    status_is '.state == "healthy" and (.members | length) == 6 and .last_repair == null'
    same "$(shards disk6)" "" "what is left"
    eventually umount disk6
    survives "disk1/m disk7/m" disk{1..5}/m disk7/m
}

test_remove_makes_room_when_the_rest_barely_fits() {
    disks 20M 20M 20M 20M 24M 24M 24M 24M
    # Without the last, 131 MiB are outside the reserves, which is 87 MiB of data. Shards are whole,
    # so each member may be left with nearly one that it cannot use.
    filled 76M --data 4 disk{1..8}/m
    mendfs remove mnt disk8/m
    is_healthy
    survives "disk4/m disk5/m" disk{1..7}/m
}

test_remove_rebuilds_what_a_dead_member_held() {
    disks 32M 32M 32M 32M 32M 32M 32M
    filled 16M --repair manual --data 4 disk{1..7}/m
    umount --lazy disk3
    mendfs remove mnt disk3/m
    status_is '.state == "healthy" and (.members | length) == 6 and .last_repair.rebuilt_bytes > 0'
    same "$(ls -A disk3)" "" "the empty mount point"
    survives "disk1/m disk2/m" disk{1,2,4,5,6,7}/m
}

test_replace_copies_healthy_members_while_in_use() {
    disks 32M 32M 32M 32M 32M 32M 64M 48M
    filled 24M disk{1..6}/m
    in_use mendfs replace mnt disk2/m disk7/m disk5/m disk8/m
    status_is '.state == "healthy" and (.members | length) == 6 and .last_repair == null'
    same "$(shards disk2 disk5)" "" "what is left"
    survives "disk1/m disk3/m" disk{1,3,4,6,7,8}/m
}

test_replace_moves_a_whole_volume_while_in_use() {
    disks 32M 32M 32M 32M 32M 32M
    filled 8M disk{1..3}/m
    in_use mendfs replace mnt disk{1,4,2,5,3,6}/m
    same "$(shards disk{1..3})" "" "what is left"
    survives disk5/m disk{4..6}/m
}

test_shard_servers_come_and_go_like_disks() {
    local number servers=(mend://127.0.0.1:740{0..4})
    mendfs keygen key
    for number in {0..4}; do
        mendfs serve --listen "127.0.0.1:740$number" --key-file key "served$number" >"ready$number" &
    done
    for number in {0..4}; do await_line "ready$number" mend://; done
    # The mount has no key until a command brings one.
    filled 4M d{1..3}
    export MENDFS_KEY_FILE=$PWD/key
    mendfs add mnt "${servers[@]:0:3}"
    mendfs reshape --data 3 --parity 2 mnt
    mendfs replace mnt d1 "${servers[3]}" "${servers[0]}" "${servers[4]}"
    mendfs remove mnt "${servers[1]}"
    same "$(shards d1 served0 served1)" "" "what is left"
    survives "d2 served3" d{2,3} "${servers[@]:2}"
}

test_replace_rebuilds_dead_members_in_one_repair() {
    disks 32M 32M 32M 32M 32M 32M 32M
    filled 24M --repair manual disk{1..6}/m
    umount --lazy disk2 disk5
    # One goes to a new address. The other gets a new disk in its old place.
    disk disk5 32M
    mendfs replace mnt disk2/m disk7/m disk5/m disk5/m
    same "$(status '"\(.state) \(.last_repair | "\(.strategy) \(.newcomers | length)")"')" "healthy cooperative 2"
    survives "disk1/m disk3/m" disk{1,3,4,5,6,7}/m
}

test_reshape_raises_parity_while_in_use() {
    disks 32M 32M 48M 48M 64M 64M 32M
    filled 24M disk{1..6}/m
    mendfs add mnt disk7/m
    in_use mendfs reshape --data 4 --parity 3 mnt
    same "$(status '"\(.state) \(.data)+\(.parity) \(.can_lose)"')" "healthy 4+3 3"
    survives "disk1/m disk4/m disk6/m" disk{1..7}/m
}

test_reshape_narrows_the_code_so_that_members_can_go() {
    disks 32M 32M 32M 32M 32M 32M
    filled 24M disk{1..6}/m
    mendfs reshape --data 2 --parity 2 mnt
    mendfs remove mnt disk1/m
    mendfs remove mnt disk2/m
    survives "disk3/m disk6/m" disk{3..6}/m
}

test_reshape_widens_the_code_of_a_full_volume() {
    disks 16M 16M 16M 16M 16M 16M
    mendfs mount --create --data 2 mnt disk{1..6}/m
    fill old
    local before=$size
    mendfs reshape --data 4 --parity 2 mnt
    fill new
    holds "$size >= $before / 4"
    remember
    survives "disk3/m disk6/m" disk{1..6}/m
}

test_what_cannot_work_is_refused_and_changes_nothing() {
    disks 16M 16M 16M 16M 16M 16M 8M 20M
    filled 40M --data 4 --repair manual disk{1..6}/m
    mkdir foreign && touch foreign/letter
    mendfs create other/{1,2} >/dev/null 2>&1
    refused add mnt disk1/m -- "already a member"
    refused add mnt disk1/m/inner -- "inside one another"
    refused add mnt disk7/m foreign -- "foreign" "must be empty"
    refused add mnt other/1 -- "of volume" "must be empty"
    refused add disk1 disk7/m -- "no mendfs volume is mounted"
    refused remove mnt disk1/m -- "needs 6 members" "there are 5"
    refused remove mnt disk7/m -- "not a member"
    refused replace mnt disk1/m disk7/m -- "disk7/m has room for"
    refused replace mnt disk1/m disk8/a disk2/m disk8/b -- "disk8/b has room for"
    refused replace mnt disk1/m disk2/m -- "already a member"
    refused replace mnt disk1/m disk8/a disk1/m disk8/b -- "named twice"
    refused reshape --data 5 --parity 2 mnt -- "needs 7 members"
    refused reshape --data 2 --parity 4 mnt -- "has room for"
    exits 2 mendfs add mnt mnt/inside
    exits 2 mendfs replace mnt disk1/m disk8/a disk2/m
    exits 2 mendfs reshape --data 4 --parity 9 mnt
    same "$(find disk7 disk8 foreign -mindepth 1)" foreign/letter "what the refusals left"

    mv disk1/m aside
    refused reshape --data 5 --parity 1 mnt -- "needs 6 members" "there are 5"
    mv aside disk1/m
    status_is '.state == "healthy" and .data == 4 and (.members | length) == 6 and (.rearranging | not)'
    remount -o ro disk{1..6}/m
    refused add mnt disk7/m -- "reading only"
    survives "disk1/m disk2/m" disk{1..6}/m
}

test_remove_is_refused_if_the_rest_is_too_small() {
    disks 16M 16M 16M 16M 16M 16M 16M
    filled 56M --data 4 disk{1..7}/m
    refused remove mnt disk7/m -- "without $PWD/disk7/m" "has room for"
    survives "disk1/m disk7/m" disk{1..7}/m
}

# The old shards go only once the new ones are recorded, so this shows a step that is durable.
lost_a_large_shard() {
    [[ -n $(comm -23 before <(find disk* -name '*.shard' | sort)) ]]
}

# crash_during RATE COMMAND...: on seven disks, of which six or seven are members.
crash_during() {
    remount --repair-rate "$1" disk1/m
    find disk* -name '*.shard' -size +1M | sort >before
    mendfs "${@:2}" 2>interrupted &
    eventually lost_a_large_shard
    crash
    exits 0 tail --pid $! --follow /dev/null --sleep-interval 0.02
    contains "$(cat interrupted)" "the next mount carries on"

    # Halfway, any two members may still go.
    mv disk1/m disk1/away && mv disk3/m disk3/away
    mendfs mount -o ro mnt disk2/m
    status_is .rearranging
    unchanged
    mendfs unmount mnt
    mv disk1/away disk1/m && mv disk3/away disk3/m
}

resumes_by_itself() {
    mendfs mount --repair-delay 0 mnt disk1/m
    eventually status_is '.state == "healthy" and (.rearranging | not)'
}

test_add_resumes_after_a_crash() {
    disks 32M 32M 32M 32M 32M 32M 32M
    filled 48M disk{1..6}/m
    crash_during 600kB add mnt disk7/m
    # Typing the command again waits for the rest.
    mendfs mount --repair-delay 1h mnt disk1/m
    mendfs add mnt disk7/m
    holds "$(stored disk7/m) >= $(stored disk1/m) - 2 * $MIB"
    survives "disk1/m disk2/m" disk{1..7}/m
}

test_remove_resumes_after_a_crash() {
    disks 32M 32M 32M 32M 32M 32M 32M
    filled 48M --data 4 disk{1..7}/m
    crash_during 600kB remove mnt disk7/m
    resumes_by_itself
    status_is '(.members | length) == 6'
    survives "disk1/m disk2/m" disk{1..6}/m
}

test_add_takes_back_a_removal() {
    disks 32M 32M 32M 32M 32M 32M 32M
    filled 48M --data 4 disk{1..7}/m
    crash_during 600kB remove mnt disk7/m
    mendfs mount --repair-delay 1h mnt disk1/m
    mendfs add mnt disk7/m
    status_is '[.members[] | select(.leaving | not)] | length == 7'
    survives "disk1/m disk2/m" disk{1..7}/m
}

test_replace_resumes_after_a_crash_even_if_the_old_member_dies() {
    disks 32M 32M 32M 32M 32M 32M 32M
    filled 48M disk{1..6}/m
    crash_during 600kB replace mnt disk6/m disk7/m
    umount disk6
    resumes_by_itself
    status_is '(.members | length) == 6'
    survives "disk1/m disk2/m" disk{1..5}/m disk7/m
}

test_reshape_resumes_after_a_crash() {
    disks 32M 32M 32M 32M 32M 32M 32M
    filled 32M --data 4 disk{1..7}/m
    crash_during 3MB reshape --data 4 --parity 3 mnt
    resumes_by_itself
    status_is '.can_lose == 3'
    survives "disk1/m disk2/m disk3/m" disk{1..7}/m
}

run_tests "$@"
