#!/usr/bin/env bash
# Classes of segment: disks of any mix, metadata with more parity, fast members, and many segments.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

# fills_well PARITY MIB...: such disks hold 90% of all but the largest, as `df` and `plan` foretell.
fills_well() {
    local parity=$1 sizes=("${@:2}") best foretold planned held
    own_disks "${sizes[@]/%/M}"
    best=$(printf '%s\n' "${sizes[@]}" | sort -n | head -n "-$parity" | jq --slurp "add * $MIB")
    planned=$(mendfs plan capacity --parity "$parity" --json "${sizes[@]/%/MiB}" | jq .usable_bytes)
    mendfs mount --create --parity "$parity" mnt disks/*
    foretold=$(df --block-size 1 --output=avail mnt | tail -n 1)
    noise seed 1M
    exits 1 bash -c 'while cat seed; do :; done >mnt/file; exit 1'
    contains "$output" "No space left"
    sync mnt
    held=$(stat --format %s mnt/file)
    holds null "$held >= 0.9 * $best and ([$foretold, $planned] | all(. / $held | 0.97 < . and . < 1.03))"
    status_is ".state == \"healthy\" and .can_lose == $parity"
    remember
}

test_unequal_disks_fill_up_and_bear_the_loss_of_the_largest() {
    fills_well 2 40 70 100 150 200 260
    survives disks/{5,6}
}

test_two_large_disks_among_small_ones_fill_up_and_can_be_emptied() {
    fills_well 1 200 40 200 40 60
    rm mnt/file
    eventually noise mnt/again 200M
}

test_a_new_disk_makes_room_on_a_full_volume_and_widens_it() {
    fills_well 1 60 60 60
    disk disks/4 60M
    mendfs add mnt disks/4
    status_is ".data == 3 and .free_bytes > 40 * $MIB"
    noise mnt/more 38M
    remember
    survives disks/2
}

# advised: runs the commands that `status` gives for a volume with no disk to spare.
advised() {
    local command
    # shellcheck disable=SC2016
    status '.advice[] | select(test("no disk to spare")) | scan("`([^`]*)`")[0]' >commands
    test -s commands
    while read -r command; do eval "$command"; done <commands
}

# bears_two_more OPTION...: a disk dies, and the other five get back to full parity.
bears_two_more() {
    own_disks 50M 50M 50M 50M 50M 50M
    mendfs mount --create "$@" mnt disks/{1..6}
    sample mnt 40M
    pull 2
    noise mnt/later 3M
    remember
    member_is 2 offline
    advised
    status_is '.state == "healthy" and .can_lose == 2 and .data == 3 and (.members | length) == 5'
    survives disks/{1,3}
}

test_with_a_dead_disk_and_no_spare_the_rest_get_back_to_full_parity() {
    bears_two_more
}

test_the_same_where_the_width_is_fixed() {
    bears_two_more --data 4
}

test_a_small_disk_that_was_away_is_not_left_with_shards_that_it_cannot_take() {
    own_disks 12M 100M 100M 100M
    mendfs create --parity 1 disks/{1..4}
    pull 1
    mendfs mount --create --repair-delay 0s mnt disks/{1..4}
    noise mnt/file 60M
    remember
    sync mnt
    plug 1
    eventually is_healthy
    survives disks/2
}

test_with_one_member_too_many_gone_every_name_is_there_and_the_rest_is_listed() {
    local i
    small_volume
    mkdir mnt/files
    for i in {1..300}; do noise "mnt/files/$i" 20K; done
    cp -a mnt/files original
    mendfs unmount mnt
    rm -r disks/{1,3,5}
    mendfs mount mnt disks/{1..6}
    exits 1 touch mnt/new
    contains "$output" "Read-only"
    same "$(ls mnt/files)" "$(ls original)"
    json 3 mendfs scrub --json mnt
    for i in {1..300}; do
        if cat "mnt/files/$i" >copy 2>/dev/null; then cmp copy "original/$i"; else echo "/files/$i"; fi
    done | sort >unreadable
    jq -r '.unrecoverable[]' <<<"$output" | sort | diff unreadable -
    (($(wc -l <unreadable) < 250))
}

test_a_lost_part_of_the_catalog_is_made_again_from_the_shards() {
    local edition
    small_volume --segment-size 64KiB
    sample mnt 40M
    remember
    mendfs unmount mnt
    # A record has its edition as a varint.
    edition=$(shards disks/1 | sed -n '300s/.*-\([0-9a-f]*\)-.*/\1/p')
    LC_ALL=C destroy "$(python3 -c "print(''.join('\\\\x%02x' % (0x$edition >> 7 * i & 127 | 128) for i in range(6)))")"
    exits 0 mendfs mount mnt disks/{1..6}
    contains "$output" "made again"
    unchanged
    mendfs scrub mnt
    eventually is_healthy
    survives disks/{1,2}
}

# read_bytes DISK...: what their loop devices have been asked for.
read_bytes() {
    local device
    for device in "$@"; do
        awk '{ print $3 * 512 }' "/sys/block/$(basename "$(findmnt --noheadings --output SOURCE "$device")")/stat"
    done | jq --slurp add
}

test_fast_members_serve_a_cold_walk_and_may_all_be_lost() {
    local i before
    for i in {1..4}; do loop_disk "disks/$i" 100M; done
    disk fast/1 50M
    disk fast/2 50M
    mendfs mount --create --fast fast/1/m mnt disks/{1..4}/m
    for i in {1..20}; do mkdir "mnt/$i" && seq -f "mnt/$i/%0100g" 100 | xargs touch; done
    sample mnt
    mendfs add --fast mnt fast/2/m
    remember
    status_is "[.members[] | select(.fast).stored_bytes] | length == 2 and add < $MIB and all(. > 0)"
    remount disks/1/m
    shards disks | xargs -I {} dd if={} iflag=nocache count=0 status=none
    before=$(read_bytes disks/{1..4})
    find mnt -ls >/dev/null
    same "$(read_bytes disks/{1..4})" "$before" "what the slow disks have read"

    mendfs unmount mnt
    umount fast/{1,2}
    mendfs mount mnt disks/1/m
    unchanged
    noise mnt/new 1M
    mendfs remove mnt fast/{1,2}/m
    is_healthy
    remember
    survives disks/{1,2}/m
}

test_shards_go_into_subfolders_which_are_listed_watched_and_cleared_away() {
    disk disks 760M
    mendfs mount --create --repair-delay 0s --segment-size 64k mnt disks/{1..3}
    noise mnt/file 280M
    remember
    remount --repair-delay 0s disks/{1..3}
    eventually status_is '(.listing | not) and .state == "healthy" and .segments > 4400'
    shards disks/1/*/0000001 | head -n 3 | xargs sha1sum >sums
    cut -d ' ' -f 3 sums | xargs rm
    eventually sha1sum --check --status sums

    mendfs unmount mnt
    cut -d ' ' -f 3 sums | xargs rm
    exits 1 mendfs status disks/{1..3}
    mendfs mount --repair-delay 0s mnt disks/{1..3}
    eventually sha1sum --check --status sums
    unchanged
    rm mnt/file
    eventually takes_at_most $((2 * MIB))
}

test_sizes_that_cannot_work_are_refused() {
    local size
    for size in 32KiB 65MiB 0 lots; do exits 2 mendfs create --segment-size "$size" a b; done
    exits 2 mendfs create --fast c a
    exits 1 mendfs create --fast a a b
    exits 2 mendfs plan capacity --parity 2 4TB 4TB
    test ! -e a
}

run_tests "$@"
