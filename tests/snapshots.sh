#!/usr/bin/env bash
# Snapshots: what they show, what they refuse, what they cost, and what they outlast.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

readonly KEPT=mnt/.snapshots

# describe DIRECTORY: all that a snapshot keeps, and that a copy can.
describe() (
    cd "$1"
    checksums .
    find . -printf '%p %m %U:%G %n %T@\n' | sort
    find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match - --encoding hex
)

# names: of the snapshots, the oldest first.
names() {
    mendfs snapshot list --json mnt | jq -r 'map(.name) | join(" ")'
}

# snapshots_are FILTER: whether it gives true for their list.
snapshots_are() {
    [[ $(mendfs snapshot list --json mnt | jq "$1") == true ]]
}

# read_only COMMAND...
read_only() {
    exits 1 "$@"
    contains "$output" "Read-only file system"
}

# stuff FILE: writes it until there is no space.
stuff() {
    exits 1 dd if=/dev/urandom of="$1" bs=64K status=none
    contains "$output" "No space left"
    sync mnt
}

test_a_snapshot_shows_the_files_as_they_were_to_every_user_and_tool() {
    small_volume -o allow_other
    sample mnt 1M
    mkfifo mnt/pipe
    mkdir -m 700 mnt/closed
    echo text | tee mnt/{closed/file,private,granted,public} >/dev/null
    chmod 600 mnt/{private,granted}
    chown -h daemon:nogroup mnt/small/{1,deep/soft}
    setfacl --modify user:nobody:r mnt/granted
    setfacl --modify default:user:daemon:r mnt/small
    setfattr --name user.colour --value blue mnt/large
    describe mnt >described
    cp -a mnt original
    same "$(mendfs snapshot create mnt monday)" monday
    mendfs snapshot create mnt twin

    chmod 777 mnt/{closed,private}
    chmod 600 mnt/public
    setfacl --remove-all mnt/granted
    setfattr --name user.colour --value red mnt/large
    overwrite mnt/large 5000
    overwrite mnt/sparse 1M
    echo more >>mnt/small/7
    rm mnt/small/{3,deep/hard}
    mv mnt/small mnt/moved
    remember

    for _ in cached remounted; do
        describe $KEPT/monday | diff described -
        diff --recursive --no-dereference --exclude pipe original $KEPT/monday
        test $KEPT/monday/small/7 -ef $KEPT/monday/small/deep/hard
        test $KEPT/monday/small/deep/soft -ef $KEPT/monday/large
        (($(raw_bytes $KEPT/monday/sparse) < MIB))
        same "$(as_nobody cat $KEPT/monday/{granted,public} | xargs)" "text text"
        exits 1 as_nobody cat $KEPT/monday/{private,closed/file}
        same "$(grep -c "Permission denied" <<<"$output")" 2
        exits 1 as_nobody mendfs snapshot delete mnt monday
        # Only the hard links share a number.
        same "$(find mnt $KEPT ! -name hard -printf '%i\n' | sort | uniq --repeated)" ""
        unchanged
        remount -o allow_other disks/{1..6}
    done

    cp -a $KEPT/monday mnt/copied
    describe mnt/copied | diff described -
    (($(raw_bytes mnt/copied/sparse) < MIB))
    rm -r mnt/copied
    rsync --archive --hard-links --acls --xattrs --checksum --delete $KEPT/monday/ mnt/
    diff <(checksums original) <(checksums mnt)
    same "$(names)" "monday twin"
}

refuses_changes() {
    local top=$KEPT/s
    read_only dd if=/dev/zero of=$top/large count=1 conv=notrunc
    read_only dd if=/dev/zero of=$top/large count=1 conv=notrunc oflag=append
    read_only cp /dev/null $top/large
    read_only truncate --size 1 $top/large
    read_only fallocate --length 1M $top/large
    read_only fallocate --punch-hole --length 4K $top/large
    read_only chmod 600 $top/large
    read_only chmod 700 $KEPT
    read_only chown nobody $top
    read_only touch $top/large
    read_only touch $top/new
    read_only setfattr --name user.new --value 1 $top/large
    read_only setfattr --remove user.colour $top/large
    read_only setfacl --modify user:nobody:r $top/large
    read_only mkdir $top/new
    read_only mkdir $KEPT/new
    read_only mkfifo $top/new
    read_only ln --symbolic large $top/new
    read_only ln mnt/large $top/new
    read_only rm $top/large
    read_only rmdir $top/hollow
    read_only rmdir $top
    read_only rmdir $KEPT
    read_only mv $top/large $top/new
    read_only mv $top $KEPT/new
    read_only mv mnt/large $top/large
    read_only mv $KEPT mnt/new
    exits 1 ln $top/large mnt/new
    exits 1 mv $top/large mnt/taken
    rm -f mnt/taken
    exits 1 rm -rf $KEPT
}

test_nothing_in_a_snapshot_can_be_changed() {
    small_volume
    sample mnt 100K
    mkdir mnt/hollow
    setfattr --name user.colour --value blue mnt/large
    remember
    describe mnt >described
    mendfs snapshot create mnt s
    local map='import mmap; m = mmap.mmap(0, 0); m[:8] = bytes(8); m.flush()'

    # The kernel has been told not to ask this mount about opens, so only what follows them fails.
    refuses_changes
    exits 1 python3 -c "$map" <>$KEPT/s/large
    eventually cmp mnt/large $KEPT/s/large
    describe $KEPT/s | diff described -

    remount disks/{1..6}
    read_only bash -c ": <>$KEPT/s/large"
    refuses_changes
    describe $KEPT/s | diff described -
    unchanged
}

test_listings_follow_at_once_and_bad_names_are_refused() {
    local name long
    long=$(printf %0255d 0)
    small_volume
    echo text >mnt/file
    snapshots_are '. == []'
    test ! -e $KEPT
    for name in b a "é and spaces" "$long"; do
        test ! -e "$KEPT/$name"
        mendfs snapshot create mnt "$name"
        contains "$(ls $KEPT)" "$name"
        same "$(<"$KEPT/$name/file")" text
    done
    same "$(ls -A mnt)" file
    same "$(names)" "b a é and spaces $long"
    snapshots_are 'all(.created | fromdate > 0) and all(.unique_bytes >= 0)'
    contains "$(mendfs snapshot list mnt)" "é and spaces"
    status_is '.snapshots == 4'

    for name in "" . .. a/b $'a\nb' "0$long"; do
        exits 1 mendfs snapshot create mnt "$name"
        contains "$output" "cannot name a snapshot"
    done
    exits 1 mendfs snapshot create mnt a
    exits 1 mendfs snapshot delete mnt a absent
    contains "$output" 'no snapshot "absent"'
    exits 2 mendfs snapshot delete mnt
    mendfs snapshot delete mnt "é and spaces" "$long"
    same "$(echo $KEPT/*)" "$KEPT/a $KEPT/b"
    test ! -e "$KEPT/$long/file"

    # A name that is used again, while a file of its first snapshot is open.
    exec 3<$KEPT/a/file
    echo other >mnt/file
    mendfs snapshot delete mnt a
    mendfs snapshot create mnt a
    same "$(cat $KEPT/{a,b}/file | xargs)" "other text"
    [[ $(cat <&3) != other ]] || fail "an open file has moved to another snapshot"
    exec 3<&-

    mendfs snapshot delete mnt a b
    same "$(ls -A $KEPT)" ""
    for _ in 1 2 3; do test -f "$KEPT/$(mendfs snapshot create mnt)/file"; done
    remount -o ro disks/{1..6}
    exits 1 mendfs snapshot create mnt late
    snapshots_are 'length == 3'
}

test_a_users_own_entry_of_that_name_wins() {
    small_volume
    mkdir $KEPT
    echo mine >$KEPT/file
    mendfs snapshot create mnt s
    remount disks/{1..6}
    echo more >>$KEPT/file
    same "$(ls -A mnt) $(ls $KEPT)" ".snapshots file"
    mv $KEPT mnt/own
    same "$(cat mnt/own/file $KEPT/s/.snapshots/file | xargs)" "mine more mine"
    mkdir mnt/own/.snapshots
    mv --no-target-directory mnt/own $KEPT
    same "$(ls $KEPT)" file
    rm -r $KEPT
    same "$(ls $KEPT)" s
}

test_deleting_frees_what_the_list_says() {
    local name said before
    small_volume
    # A segment that is over half live stays as it is, so little may lie beside `first`.
    noise mnt/both 4M
    sync mnt
    noise mnt/first 3M
    noise mnt/live 300K
    mendfs snapshot create mnt first
    rm mnt/first
    noise mnt/second 5M
    mendfs snapshot create mnt second
    snapshots_are "map(.unique_bytes / $MIB | round) == [3, 0]"
    rm mnt/{both,second}
    remember
    remount disks/{1..6}
    snapshots_are "map(.unique_bytes / $MIB | round) == [3, 5]"
    for name in first:3 second:9; do
        said=$(mendfs snapshot list --json mnt | jq '.[0].unique_bytes')
        same $(((said + MIB / 2) / MIB)) "${name#*:}" "the MiB that only ${name%:*} has"
        before=$(status '[.members[].stored_bytes] | add')
        mendfs snapshot delete mnt "${name%:*}"
        eventually takes_at_most $((before - said * 6 / 4 + MIB))
        (($(raw_bytes disks) > before - said * 6 / 4 - MIB))
    done
    survives disks/{1,2}
}

test_a_full_volume_lets_files_and_snapshots_be_deleted() {
    own_disks 12M 12M 12M
    mendfs mount --create mnt disks/{1..3}
    sample mnt 8M
    seq -f mnt/small/%0200g 500 | xargs touch
    remember
    mendfs snapshot create mnt first
    noise mnt/middle 2M
    mendfs snapshot create mnt second
    stuff mnt/rest
    # None of this frees anything.
    rm -r mnt/{small,large,middle}
    sync mnt
    stuff mnt/last
    remount disks/{1..3}
    mendfs snapshot delete mnt second
    unchanged $KEPT/first
    stuff mnt/more
    mendfs snapshot delete mnt first
    noise mnt/new 6M
    remember
    is_healthy
    survives disks/1
}

test_a_rollback_needs_an_unmounted_volume_and_can_be_undone() {
    local undo last
    small_volume
    sample mnt 1M
    describe mnt >monday
    mendfs snapshot create mnt monday
    rm -r mnt/small
    overwrite mnt/large 0
    sample mnt/new 1M
    mendfs snapshot create mnt tuesday
    describe mnt >tuesday
    echo journal >mnt/late
    last=$(stat --format %i mnt/late)
    describe mnt >present
    exits 1 mendfs snapshot rollback monday disks/{1..6}
    contains "$output" "is mounted at"
    exits 1 mendfs snapshot rollback monday mnt
    sync mnt/late
    crash

    exits 1 mendfs snapshot rollback absent disks/{1..6}
    contains "$output" 'no snapshot "absent"'
    undo=$(mendfs snapshot rollback monday disks/{1..6} | awk '{ print $NF }')
    mendfs mount mnt disks/{1..6}
    describe mnt | diff monday -
    describe $KEPT/tuesday | diff tuesday -
    same "$(names)" "monday tuesday $undo"
    touch mnt/after
    (($(stat --format %i mnt/after) > last))
    mendfs snapshot delete mnt monday tuesday
    mendfs unmount mnt

    rm -r disks/2
    mendfs snapshot rollback "$undo" disks/{1..6}
    mendfs mount --repair-delay 0s mnt disks/{1..6}
    names | xargs mendfs snapshot delete mnt
    describe mnt | diff present -
    eventually is_healthy
    mendfs scrub mnt
    rm -r mnt/*
    eventually takes_at_most $MIB
}

# keep_writing NAME: appends to NAME.log, and then puts a whole copy of it at NAME.
keep_writing() {
    local line=0
    until [[ -e stop ]]; do
        seq $((line + 1)) $((line += 200)) >>"mnt/$1.log"
        cp "mnt/$1.log" "mnt/$1.new"
        mv "mnt/$1.new" "mnt/$1"
    done
}

test_snapshots_among_writers_are_of_one_moment_and_outlast_a_kill() {
    local name writers=() file
    small_volume
    for name in a b c; do
        keep_writing $name &
        writers+=($!)
    done
    eventually test -e mnt/a -a -e mnt/b -a -e mnt/c
    for name in {1..6}; do
        mendfs snapshot create mnt "$name"
        checksums "$KEPT/$name" >"$name.sums"
    done
    touch stop
    for name in "${writers[@]}"; do wait "$name"; done
    mendfs snapshot delete mnt 3
    noise mnt/unsynced 1M
    checksums mnt >7.sums
    mendfs snapshot create mnt 7
    crash

    mendfs mount mnt disks/{1..6}
    same "$(names)" "1 2 4 5 6 7"
    for name in $(names); do
        checksums "$KEPT/$name" | diff "$name.sums" -
        for file in "$KEPT/$name"/{a,b,c}; do
            test -s "$file"
            cmp --bytes "$(stat --format %s "$file")" "$file" "$file.log"
            cmp --bytes "$(stat --format %s "$file.log")" "$file.log" <(seq inf)
        done
    done
}

test_the_schedule_is_kept_in_the_volume_and_leaves_other_snapshots_alone() {
    local wrong
    small_volume
    echo text >mnt/file
    for wrong in hourly hourly:0 yearly:1 daily:1,daily:2 ""; do
        exits 2 mendfs set mnt "snapshots=$wrong"
        contains "$output" hourly:24,daily:30
    done
    for wrong in hourly-2000-01-0{1..3}-000000; do mendfs snapshot create mnt "$wrong"; done
    mendfs set mnt snapshots=hourly:2
    eventually snapshots_are 'any(.schedule == "hourly")'
    same "$(<"$KEPT/$(names | cut -d ' ' -f 4)/file")" text
    remount disks/{1..6}
    contains "$(mendfs set mnt)" snapshots=hourly:2
    mendfs set mnt snapshots=hourly:1,daily:1
    eventually snapshots_are 'map(.schedule) | sort == [null, null, null, "daily", "hourly"]'
    mendfs set mnt snapshots=off
    snapshots_are 'length >= 5'
}

# still_shared BYTES: the members come to hold at most these, and every snapshot is whole.
still_shared() {
    local name
    eventually is_healthy
    eventually takes_at_most "$1"
    for name in a b c; do unchanged "$KEPT/$name/files"; done
}

test_snapshots_outlast_repair_and_every_change_of_members_without_copies() {
    local name size=$((7 * MIB))
    own_disks 60M 60M 60M 60M 60M
    mendfs mount --create --data 2 --parity 1 --repair-delay 0s mnt disks/{1..4}/m
    sample mnt/files 6M
    remember mnt/files
    for name in a b c; do
        touch mnt/$name
        mendfs snapshot create mnt $name
    done
    rm -r mnt/files/small
    overwrite mnt/files/large 1M
    lose disks/2/m/*
    mendfs repair mnt
    still_shared $((size * 3 / 2))
    mendfs add mnt disks/5/m
    still_shared $((size * 3 / 2))
    mendfs remove mnt disks/1/m
    still_shared $((size * 3 / 2))
    mendfs reshape --data 2 --parity 2 mnt
    still_shared $((size * 2))
    mendfs unmount mnt
    rm -r disks/{3,4}/m
    mendfs mount -o ro mnt disks/{2,5}/m
    for name in a b c; do unchanged $KEPT/$name/files; done
}

test_a_shared_segment_that_is_mostly_dead_shrinks() {
    small_volume
    head -c 24M /dev/urandom | split --bytes 128K --numeric-suffixes --suffix-length 3 - mnt/
    mendfs snapshot create mnt all
    rm mnt/??[1-9]
    remember
    mendfs snapshot create mnt tenth
    mendfs snapshot create mnt twin
    rm mnt/0[0-4]0
    checksums mnt >live
    mendfs snapshot delete mnt all
    # A tenth is left, which is 2.5 MiB.
    eventually takes_at_most $((10 * MIB))
    mendfs scrub mnt
    mendfs unmount mnt
    rm -r disks/{1,2}
    mendfs mount -o ro mnt disks/{1..6}
    unchanged $KEPT/tenth
    unchanged $KEPT/twin
    checksums mnt | diff live -
}

test_extract_copies_a_snapshot_out_and_scrub_names_its_damaged_files() {
    small_volume
    sample mnt 1M
    marked mnt/gone ALPHA-MARK
    marked mnt/shared BRAVO-MARK
    describe mnt >described
    mendfs snapshot create mnt monday
    rm mnt/gone
    mendfs unmount mnt
    mendfs extract --snapshot monday --to out disks/{1..6}
    describe out | diff described -
    exits 1 mendfs extract --snapshot absent --to none disks/{1..6}
    contains "$output" 'no snapshot "absent"'

    ruin ALPHA-MARK
    ruin BRAVO-MARK
    exits 3 mendfs extract --snapshot monday --to rest disks/{1..6}
    cmp out/large rest/large
    mendfs mount mnt disks/{1..6}
    json 3 mendfs scrub --json mnt
    holds "$output" '.unrecoverable | sort == ["/.snapshots/monday/gone", "/.snapshots/monday/shared", "/shared"]'
    exits 1 cp $KEPT/monday/gone copy
    contains "$output" "Input/output error"
    rm mnt/shared
    mendfs snapshot delete mnt monday
    eventually mendfs scrub mnt
    eventually is_healthy
}

test_a_volume_of_the_first_format_is_told_to_upgrade() {
    local command
    tar --extract --file "$project/tests/fixtures/format-1.tar.xz"
    mkdir mnt
    mendfs mount mnt d{1..6}
    for command in "snapshot create mnt" "set mnt snapshots=daily:1" "set mnt compression=zstd"; do
        # shellcheck disable=SC2086
        exits 1 mendfs $command
        contains "$output" "mendfs upgrade"
    done
    status_is '.features == []'
    mendfs upgrade mnt
    remember
    mendfs snapshot create mnt old
    find mnt -mindepth 1 -delete
    remount d{1..6}
    unchanged $KEPT/old
}

run_tests "$@"
