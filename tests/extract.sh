#!/usr/bin/env bash
# `mendfs extract`: the last resort, with no FUSE and no writes to the members.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

# attributes DIRECTORY: all that a copy should keep, beside the contents.
attributes() (
    cd "$1"
    find . -printf '%p %y %m %U:%G %n %T@\n' | sort
    find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match - --encoding hex
    stat --format '%t:%T' device
)

# The end of the name 0...0200-b, in both leaves that have it. It is short, since the end of a block
# would split it. A branch may have the name too, but there a value of over five bytes follows it.
readonly ENTRY='200-b(?![\x06-\x1f](?!p))'

test_everything_comes_out_with_two_members_gone_and_no_fuse() {
    small_volume
    sample mnt
    mkfifo mnt/pipe
    mknod mnt/device c 259 70000
    chown -h daemon:nogroup mnt/small/{1,deep/soft}
    chmod 6751 mnt/small/1
    setfattr --name user.colour --value blue mnt/small/1
    setfacl --modify user:daemon:rw,default:user:daemon:r mnt/small
    chmod 500 mnt/small/deep
    touch $'mnt/odd\n\xff'
    attributes mnt >expected
    remember
    sync mnt
    crash
    rm -r disks/{2,5}
    fingerprint disks >before

    mount --bind /dev/null /dev/fuse
    mendfs extract --to out disks/{1..6}
    unchanged out
    attributes out | diff expected -
    (($(raw_bytes out/sparse) < MIB))
    fingerprint disks | diff before -
}

test_what_is_damaged_is_listed_and_the_rest_of_it_is_kept() {
    small_volume
    sample mnt
    remember
    marked victim ALPHA-MARK
    cp victim mnt/small/victim
    mendfs unmount mnt
    ruin ALPHA-MARK
    json 3 mendfs extract --to out disks/{1..6}
    same "$(grep unrecoverable <<<"$output")" "unrecoverable: /small/victim"
    exits 1 cmp --verbose victim out/small/victim.partial
    (($(wc -l <<<"$output") <= 8192))
    rm out/small/victim.partial
    unchanged out
}

test_a_directory_whose_metadata_is_damaged_is_listed_and_the_others_come_out() {
    small_volume
    mkdir mnt/{a,b,c}
    local directory
    for directory in a b c; do seq -f "mnt/$directory/%0106g-$directory" 400 | xargs touch; done
    mendfs unmount mnt
    # Its name is in the index by name, and later in the index by position.
    LC_ALL=C destroy "$ENTRY"
    json 3 mendfs extract --to out disks/{1..6}
    contains "$(grep unrecoverable <<<"$output")" "unrecoverable: /b"
    same "$(find out -type f | wc -l) $(find out/lost+found -type f | grep -c -m 1 '#')" "1200 1"
    json 3 mendfs scrub --json disks/{1..6}
    holds "$output" '.unrecoverable | any(. == "/b") and all(length == 2)'
}

test_a_snapshot_comes_out_on_both_sides_of_a_lost_node() {
    small_volume
    mkdir mnt/b
    seq -f "mnt/b/%0106g-b" 400 | xargs touch
    python3 -c 'import os
file = os.open("mnt/file", os.O_CREAT | os.O_WRONLY)
for piece in range(3000):
    os.pwrite(file, b"x" * 100, piece * 4096)'
    cp mnt/file original
    mendfs snapshot create mnt old
    rm -r mnt/{b,file}
    mendfs unmount mnt
    # The second is the key of the extent that ends 100 bytes past 4 MiB.
    LC_ALL=C destroy "$ENTRY"'|\x03\x40\x00\x64'
    json 3 mendfs extract --snapshot old --to out disks/{1..6}
    contains "$output" "unrecoverable: /b" "unrecoverable: /file"
    ls out/b/*0{001,400}-b
    cmp --bytes 1M original out/file.partial
    cmp --ignore-initial 8M original out/file.partial
}

test_attributes_that_return_come_out_in_a_second_run() {
    small_volume
    local number
    for number in {1..40}; do
        echo bytes >"mnt/$number"
        setfattr --name user.long --value "$(printf "%0500d<$number>%0500d" 0 0)" "mnt/$number"
    done
    mendfs unmount mnt
    cp -a disks whole
    destroy '0<20>0'
    exits 3 mendfs extract --to out disks/{1..6}
    same "$(<out/20.partial)" bytes
    cp -a whole/. disks
    mendfs extract --to out disks/{1..6}
    contains "$(getfattr --dump out/20)" "<20>"
    test ! -e out/20.partial
}

test_every_byte_that_survives_comes_out_and_a_second_run_adds_to_it() {
    small_volume
    # The files' blocks then lie across those of the segment.
    noise mnt/odd 1001
    sample mnt
    cp -a mnt original
    remember
    mendfs unmount mnt
    mkdir away
    mv disks/{1,2,3} away
    exits 3 mendfs extract --to out disks/{4,5,6}
    program surviving original/large out/large.partial disks/{4,5,6}
    mv away/* disks
    mv disks/{4,5,6} away
    exits 3 mendfs extract --to out disks/{1,2,3}
    mv away/* disks
    cmp original/large out/large.partial
    exits 0 mendfs extract --to out disks/{1..6}
    contains "$output" "of an earlier run"
    unchanged out
}

test_a_run_that_was_cut_short_goes_on_and_replaces_nothing() {
    local i
    small_volume
    for i in {1..8}; do sample "mnt/$i" 2M; done
    remember
    mendfs unmount mnt
    disk out 8M
    exits 1 mendfs extract --to out disks/{1..6}
    find out -type f -printf '%i %p\n' | sort >before
    test -s before
    mount -o remount,size=64M out
    mendfs extract --to out disks/{1..6}
    unchanged out
    find out -type f -printf '%i %p\n' | sort | comm -13 - before | diff /dev/null -

    echo mine >out/1/large
    exits 1 mendfs extract --to out disks/{1..6}
    contains "$output" "not copied: /1/large"
    same "$(<out/1/large)" mine
}

test_a_path_that_the_destination_refuses_does_not_stop_the_rest() {
    small_volume
    (
        cd mnt
        for _ in {1..18}; do mkdir "$(printf %0250d 0)" && cd ./0*; done
        echo deep >file
    )
    sample mnt/z
    remember mnt/z
    mendfs unmount mnt
    exits 1 mendfs extract --to out disks/{1..6}
    contains "$output" "File name too long"
    unchanged out/z
}

test_it_refuses_a_destination_that_is_in_use_or_too_small() {
    stored_sample
    mkdir used
    echo mine >used/large
    exits 1 mendfs extract --to used disks/{1..6}
    contains "$output" "not empty"
    same "$(<used/large)" mine
    exits 2 mendfs extract --to disks/1/out disks/{1..6}
    test ! -e disks/1/out
    disk small 1M
    exits 1 mendfs extract --to small disks/{1..6}
    contains "$output" "No space left"
}

run_tests "$@"
