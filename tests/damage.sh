#!/usr/bin/env bash
# Shards that rot, or are not what their names say: reads, scrub and repair.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

# An unmounted volume in which `locate` finds the words ALPHA and OMEGA. Its shards' sums are noted.
marked_volume() {
    small_volume
    mkdir mnt/photos
    marked mnt/photos/alpha ALPHA-MARK
    marked mnt/omega OMEGA-MARK
    sample mnt
    remember
    mendfs unmount mnt
    find disks -name '*.shard' -size +100k -print0 | xargs -0 sha1sum >sums
}

shards_are_as_written() {
    sha1sum --check --status sums
}

# errors_of SHARD [TARGET...]: the count of the member that holds it.
errors_of() {
    status ".members[] | select(.address == \"$PWD/${1%/*/*}\").errors" "${@:2}"
}

# is_healed_by_reading: the damaged $shard is read around, rewritten and held against its member.
is_healed_by_reading() {
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    unchanged
    eventually shards_are_as_written
    eventually is_healthy
    mendfs unmount mnt
}

test_a_read_heals_what_it_finds_and_the_member_is_blamed() {
    marked_volume
    locate ALPHA-MARK
    spoil "$shard" "$row"
    is_healed_by_reading
    same "$(errors_of "$shard" disks/{1..6})" 1
    same "$(status '[.members[].errors] | add' disks/{1..6})" 1
    contains "$(mendfs status disks/{1..6})" "1 error"
}

test_shards_that_are_not_what_their_names_say_are_read_around_and_rewritten() {
    marked_volume
    locate ALPHA-MARK
    echo "another shard of the segment"
    cp "$(sibling "$shard" 4)" "$shard"
    is_healed_by_reading
    echo "the same shard of another segment"
    cp "$(find disks -name "*-${shard##*-}" ! -path "$shard" -size +100k -print -quit)" "$shard"
    is_healed_by_reading
    echo "its own rows, shifted"
    dd if="$shard" of="$shard" bs=$SHARD_FRAME count=1 skip=$((SHARD_HEADER + (row + 1) * SHARD_FRAME)) \
        seek=$((SHARD_HEADER + row * SHARD_FRAME)) iflag=skip_bytes oflag=seek_bytes conv=notrunc status=none
    is_healed_by_reading
    echo "zeros"
    fallocate --punch-hole --length 1G "$shard"
    is_healed_by_reading
    echo "cut short"
    truncate --size $((SHARD_HEADER + row * SHARD_FRAME + 7)) "$shard"
    is_healed_by_reading
    echo "a pipe"
    rm "$shard"
    mkfifo "$shard"
    mendfs scrub disks/{1..6}
    shards_are_as_written
    echo "gone"
    rm "$shard"
    is_healed_by_reading
}

test_shards_of_another_volume_and_of_another_history_are_recognised() {
    disk disks 760M
    mendfs create disks/{1..6}
    cp -a disks twin
    mendfs create other/{1..6}
    local volume
    for volume in twin other disks; do
        mendfs mount --create mnt $volume/{1..6}
        marked file ALPHA-MARK
        dd if=file of=mnt/file bs=1M status=none
        mendfs unmount mnt
    done
    locate ALPHA-MARK
    sha1sum "$shard" >sums
    for volume in twin other; do
        cp "$(grep --files-with-matches ALPHA-MARK $volume/*/*/*-[0-3].shard)" "$shard"
        mendfs mount --repair-delay 0s mnt disks/{1..6}
        cmp file mnt/file
        eventually shards_are_as_written
        mendfs unmount mnt
    done
}

test_a_bad_sector_is_read_around_and_rewritten() {
    # The disk with the bad sector is itself a volume, with one block beyond repair.
    small_volume
    mkdir outer
    mendfs create mnt/{1..3}
    mendfs mount outer mnt/{1..3}
    marked file ALPHA-MARK
    cp file outer/
    mendfs unmount outer
    mendfs unmount mnt
    ruin ALPHA-MARK
    mendfs mount mnt disks/{1..6}
    exits 1 cp -r mnt copy
    mendfs mount --repair-delay 0s outer mnt/{1..3}
    cmp file outer/file
    eventually status_is '.state == "healthy" and any(.members[]; .errors > 0)' outer
    mendfs unmount outer
    cp -r mnt mended
}

test_a_member_restored_from_an_old_backup_catches_up() {
    stored_sample
    cp -a disks/1 backup
    mendfs mount mnt disks/{1..6}
    rm mnt/large
    sample mnt/later
    remember
    mendfs unmount mnt
    rm -r disks/1
    cp -a backup disks/1
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    unchanged
    eventually is_healthy
    survives disks/2 disks/3
}

test_two_members_of_noise_lose_nothing() {
    marked_volume
    local file
    for file in disks/{2,5}/*/*; do noise "$file" "$(stat --format %s "$file")"; done
    mendfs mount --repair manual mnt disks/{1..6}
    unchanged
    mendfs scrub mnt
    is_healthy
    shards_are_as_written
    survives disks/1 disks/3
}

test_scrub_finds_what_no_read_would() {
    marked_volume
    locate ALPHA-MARK
    spoil "$(sibling "$shard" 5)" 3
    overwrite "$shard" 20
    overwrite disks/1/*/root 30
    json 0 mendfs scrub --json disks/{1..6}
    holds "$output" ".repaired_shards == 2 and .unrecoverable == []"
    holds "$output" ".checked_bytes / $(shards disks | xargs cat | wc -c) | 0.99 < . and . < 1.01"
    shards_are_as_written
    cmp disks/1/*/root disks/2/*/root
    json 0 mendfs scrub --json disks/{1..6}
    holds "$output" ".repaired_shards == 0"
}

test_a_scrub_that_is_asked_for_mends_also_where_repair_is_manual() {
    # So many segments take several steps, some of which the mount's own thread gets.
    disk disks 200M
    mendfs mount --create mnt disks/{1..3}
    dd if=/dev/urandom of=mnt/file bs=530K count=140 iflag=fullblock oflag=sync status=none
    remount --repair manual --repair-rate 48MiB disks/{1..3}
    find disks/2 -name '*.shard' -size +260k >spoilt
    while read -r shard; do spoil "$shard" 0; done <spoilt
    json 0 mendfs scrub --json mnt
    holds "$output" ".repaired_shards == $(wc -l <spoilt)"
    is_healthy
}

test_scrub_runs_on_its_schedule() {
    marked_volume
    locate ALPHA-MARK
    spoil "$(sibling "$shard" 5)" 3
    mendfs mount --repair-delay 0s --scrub-interval 2s mnt disks/{1..6}
    eventually shards_are_as_written
    spoil "$(sibling "$shard" 4)" 3
    eventually shards_are_as_written
    eventually status_is '.last_scrub.checked_bytes > 0'
}

test_scrub_resumes_after_a_restart() {
    stored_sample 40M
    local all
    all=$(shards disks | xargs cat | wc -c)
    mendfs mount --repair-rate 6MiB mnt disks/{1..6}
    mendfs scrub mnt &
    eventually status_is ".activity.done_bytes > 10 * $MIB"
    mendfs unmount mnt
    if wait $!; then fail "an interrupted scrub claims success"; fi
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    eventually status_is '.last_scrub != null'
    status_is ".last_scrub.checked_bytes | 0 < . and . < $all - 10 * $MIB"
}

test_damage_to_every_shard_in_different_rows_is_all_recovered() {
    marked_volume
    locate ALPHA-MARK
    local index
    for index in {0..5}; do spoil "$(sibling "$shard" "$index")" $((index * 3)); done
    mendfs mount --repair manual mnt disks/{1..6}
    unchanged
    json 0 mendfs scrub --json mnt
    holds "$output" ".repaired_shards == 6 and .unrecoverable == []"
    shards_are_as_written
    is_healthy
}

test_repair_does_not_spread_the_damage_of_a_helper() {
    marked_volume
    locate ALPHA-MARK
    local strategy lost
    lost=$(sibling "$shard" 5)
    for strategy in cooperative aligned forward individual; do
        rm -r "${lost%/*/*}"
        spoil "$shard" "$row"
        spoil "$(sibling "$shard" 4)" $((row ^ 1))
        mendfs repair --strategy $strategy disks/{1..6}
        mendfs scrub disks/{1..6}
        shards_are_as_written
    done
}

test_too_much_damage_in_one_row_costs_only_the_file_there() {
    marked_volume
    ruin ALPHA-MARK
    spoil "$shard" $((row ^ 1))
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    exits 1 cp mnt/photos/alpha /dev/null
    contains "$output" "Input/output error"
    json 3 mendfs scrub --json mnt
    holds "$output" '.unrecoverable == ["/photos/alpha"]'
    json 3 mendfs repair --json mnt
    holds "$output" '.unrecoverable == ["/photos/alpha"]'
    exits 3 mendfs status mnt
    remount --repair manual disks/{1..6}
    exits 3 mendfs status mnt
    remount -o ro disks/{1..6}
    exits 3 mendfs status mnt
    mendfs unmount mnt
    exits 3 mendfs status disks/{1..6}

    # Everything else is as safe as ever: the file's other blocks, and the other files.
    rm -r disks/1 disks/2
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    dd if=mnt/photos/alpha of=left bs=4K iflag=direct conv=noerror status=none 2>/dev/null || true
    (($(stat --format %s left) > 580 << 10))
    rm mnt/photos/alpha
    sed -i '\|/photos/alpha|d' remembered
    eventually is_healthy
    survives disks/3 disks/4
}

# ruin_inode NUMBER: mounts 2000 files, of which that one and some neighbours are beyond repair.
ruin_inode() {
    small_volume
    seq -f mnt/%g 2000 | xargs touch
    # As a varint, this id reads "\xc1\xc2\xc3D".
    chown 143712577:143712577 "mnt/$1"
    mendfs unmount mnt
    LC_ALL=C destroy '\xc1\xc2\xc3D\xc1\xc2\xc3D'
    mendfs mount mnt disks/{1..6}
}

test_inodes_that_cannot_be_read_do_not_hide_their_neighbours() {
    ruin_inode 1000
    same "$(find mnt -mindepth 1 -printf '%f\n' | xargs)" "$(seq 2000 | xargs)" "the listing"
    exits 1 cat mnt/1000
    contains "$output" "Input/output error"
    cat mnt/{1,2000}
    json 3 mendfs scrub --json mnt
    holds "$output" '.unrecoverable | any(. == "/1000") and length < 800'
    jq -r '"mnt" + .unrecoverable[]' <<<"$output" >listed
    exits 3 mendfs status mnt
    contains "$output" "$(wc -l <listed) files" "mendfs scrub"
    remount disks/{1..6}
    status_is ".damaged_files == $(wc -l <listed)"
    xargs rm <listed
    eventually is_healthy
    mendfs scrub mnt
}

test_a_checkpoint_that_meets_a_lost_node_goes_on_and_loses_no_synced_file() {
    ruin_inode 2000
    noise new 1M
    cp new mnt/
    sync mnt
    crash
    mendfs unmount mnt
    mendfs mount mnt disks/{1..6}
    cmp new mnt/new
    touch mnt/more
}

test_a_damaged_file_can_be_restored_in_place() {
    marked_volume
    mendfs mount mnt disks/{1..6}
    cp mnt/omega backup
    mendfs unmount mnt
    ruin OMEGA-MARK
    exits 3 mendfs scrub disks/{1..6}
    contains "$output" "unrecoverable: /omega"
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    cp backup mnt/omega
    eventually is_healthy
    mendfs scrub mnt
    survives disks/1 disks/2
}

test_a_lost_member_and_rot_on_two_others_cost_only_the_file_there() {
    marked_volume
    locate ALPHA-MARK
    spoil "$(sibling "$shard" 4)" "$row"
    spoil "$(sibling "$shard" 5)" "$row"
    rm -r "${shard%/*/*}"
    json 3 mendfs repair --json disks/{1..6}
    holds "$output" '.unrecoverable == ["/photos/alpha"]'
}

test_odd_names_are_safe_in_reports_and_logs() {
    local name=$'two\nlines "quoted" \e[31m \xff $(id)'
    small_volume
    marked "mnt/$name" ALPHA-MARK
    mendfs unmount mnt
    ruin ALPHA-MARK
    json 3 mendfs scrub --json disks/{1..6}
    # shellcheck disable=SC2016
    holds "$output" '.unrecoverable == ["/two\nlines \"quoted\" \u001b[31m \ufffd $(id)"]'
    local command
    for command in scrub repair "extract --to out"; do
        # shellcheck disable=SC2086
        MENDFS_LOG=mendfs=info exits 3 mendfs $command disks/{1..6}
        contains "$output" 'two\nlines'
        [[ $output != *$'\e'* && $output != *$'\nlines'* ]] || fail "$command prints a raw name"
    done
}

run_tests "$@"
