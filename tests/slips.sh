#!/usr/bin/env bash
# Slips of the hand: each works as it was meant, or is refused with a message that names it.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/machine.sh
source "$(dirname "$0")/lib/machine.sh"

unset "${!AWS_@}" MENDFS_S3_INSTANCE_ROLE MENDFS_KEY_FILE
readonly BOM=$'\xef\xbb\xbf' CR=$'\r'

# members_are NAME...: those of mnt, in any order, relative to this directory.
members_are() {
    same "$(status '.members[].address' | sed "s|^$PWD/||" | sort)" "$(printf '%s\n' "$@" | sort)"
}

# keeps_quiet CODE COMMAND...: it prints no line of the file `secrets`, as text or as numbers.
keeps_quiet() {
    exits "$@"
    if grep -qiFf secrets <<<"$output" || grep -qE '([0-9]+, ){16}' <<<"$output"; then
        fail "a secret is in: $output"
    fi
}

new_key() {
    mendfs keygen key
    grep -E '^.{64}$' key >secrets
}

test_a_key_is_never_printed() {
    new_key
    local server=mend://127.0.0.1:7400 pasted
    tr '\n' ' ' <key | head -c -40 >broken
    keeps_quiet 1 mendfs serve --listen 127.0.0.1:0 --key-file broken served
    contains "$output" '"broken"' "private key is missing or damaged"

    mendfs mount --create mnt d{1..3}
    base64 --wrap 0 key | head -c 64 >>secrets
    for pasted in "$(<key)" "$(base64 --wrap 0 key)" "$(tail -n 4 key | head -n 3)"; do
        keeps_quiet 1 mendfs serve --listen 127.0.0.1:0 --key-file="$pasted" served
        MENDFS_KEY_FILE=$pasted keeps_quiet 1 mendfs status "$server"
        MENDFS_KEY_FILE=$pasted keeps_quiet 0 mendfs status --help
        keeps_quiet 1 mendfs add --key-file="$pasted" mnt "$server"
        keeps_quiet 2 mendfs create -- e1 e2 "$pasted"
        keeps_quiet 2 mendfs mount --create -- "$pasted" e1 e2
    done
    same "$(echo *)" "broken d1 d2 d3 key mnt secrets"
}

test_a_secret_of_s3_is_never_printed_or_made_a_directory() {
    local secret=hush-hush/of-the-tests member
    echo hush >secrets
    for member in "s3://id:$secret@pool/m" "s3://id:$secret" "https://id:$secret@127.0.0.1/pool" \
        "mend://id:$secret@127.0.0.1:7400" "s3://pool/m?secret_key=$secret" "AWS_SESSION_TOKEN=$secret"; do
        keeps_quiet 2 mendfs create d1 d2 "$member"
        contains "$output" AWS_
    done
    export AWS_SECRET_ACCESS_KEY=$secret
    keeps_quiet 2 mendfs create d1 d2 "$secret"
    keeps_quiet 1 mendfs create --key-file "$secret" d1 d2
    same "$(echo *)" secrets
}

test_a_value_with_two_readings_is_refused_with_both() {
    exits 2 mendfs mount --create --scrub-interval 1M mnt d{1..3}
    contains "$output" "write 1min or 1month"
    exits 2 mendfs mount --create --repair-rate 100Mb mnt d{1..3}
    contains "$output" "write 100Mbit/s or 100MB/s"
    exits 2 mendfs plan durability --members 6 --member-size 4TB --repair-deadline 1M
    contains "$output" "write 1min or 1month"
    same "$(ls)" ""
    # The least rate is 1000 bytes a second.
    exits 2 mendfs mount --create --repair-rate 7kbit/s mnt d{1..3}
    mendfs mount --create --repair-rate 8kbit/s --scrub-interval 1month mnt d{1..3}
}

test_names_and_keys_work_with_crlf_and_a_byte_order_mark() {
    mendfs keygen key
    (umask 077 && { printf %s "$BOM" && sed 's/$/\r/' key; } >saved && tr '\n' ' ' <key >flat)
    mendfs serve --listen 127.0.0.1:7400 --key-file saved served >ready &
    await_line ready mend://
    env "${BOM}MENDFS_KEY_FILE=flat$CR" mendfs mount --create "${BOM}mnt$CR" \
        "$BOM$PWD/d1" "d2$CR/m" "mend://127.0.0.1:7400$CR" "d3$CR"
    members_are d1 d2/m mend://127.0.0.1:7400 d3
    same "$(echo *)" "d1 d2 d3 flat key mnt ready saved served"
}

test_a_member_whose_name_ends_in_a_carriage_return_keeps_it() {
    mkdir "d3$CR"
    mendfs mount --create --repair manual mnt d1 d2 "d3$CR"
    members_are d1 d2 "d3$CR"
    rm -r "d3$CR"
    mendfs replace mnt d3 d4
    members_are d1 d2 d4
}

test_members_may_have_commas_between_them() {
    mendfs create a,b,c
    is_healthy "a, b, c"
    mendfs scrub a, b, c
    mendfs extract --to copy "$PWD/a,$PWD/b" c
    mendfs mount --create mnt a,b,c
    echo kept >mnt/file
    mendfs add mnt d,e
    mendfs replace mnt a,f
    members_are b c d e f
    exits 1 mendfs remove mnt b,typo
    members_are b c d e f
    mendfs remove mnt b,c
    remount d,e,f
    members_are d e f
    same "$(<mnt/file)" kept
}

test_a_directory_may_have_a_comma_in_its_name() {
    exits 0 mendfs mount --create --repair manual mnt a,1 a,2 a,3
    contains "$output" '"a,1" is taken for one directory'
    remount --repair manual a,2
    mendfs add mnt ./a,4
    rm -r a,1
    mendfs remove mnt a,1
    members_are a,2 a,3 a,4
}

test_a_mount_point_that_comes_last_is_refused_before_anything_is_made() {
    local members
    mkdir mnt
    for members in "d1 d2 d3" "sda/m sdb/m sdc/m" d1,d2,d3 "d1, d2, d3" "s3://pool/1 s3://pool/2"; do
        # shellcheck disable=SC2086
        exits 2 mendfs mount --create $members mnt
        contains "$output" "the mount point comes first"
    done
    same "$(find . -mindepth 1)" ./mnt

    mendfs create red green blue
    for members in "red green blue mnt" "red mnt" "red,green mnt" "red green blue"; do
        # shellcheck disable=SC2086
        exits 2 mendfs mount $members
        contains "$output" "the mount point comes first"
    done

    # Names alone never keep a volume from mounting.
    mendfs create d1 d2 other
    rm -r other
    mendfs mount --create d0 d1 d2 other
    exits 0 mendfs mount --create e0 e1 e2
    contains "$output" "e0 is named like the members"
}

test_a_mount_point_that_is_not_empty_gets_a_warning() {
    mkdir -p mnt/lost+found
    touch mnt/stray
    exits 0 mendfs mount --create mnt d{1..3}
    contains "$(head -n 1 <<<"$output")" "$PWD/mnt is not empty" stray
    mendfs unmount mnt
    rm mnt/stray
    exits 0 mendfs mount mnt d{1..3}
    [[ $output != *empty* ]] || fail "it warns of lost+found: $output"

    ln -s nowhere link
    exits 1 mendfs mount --create link e{1..3}
    test ! -e e1
}

# Gives "top dir/mnt" and the directory `in` in it more names, and lists new members by them in $inside.
other_names() {
    mkdir -p "top dir/mnt/in" bound/{point,in,top}
    mount --bind "top dir/mnt" bound/point
    mount --bind "top dir/mnt/in" bound/in
    mount --bind "top dir" bound/top
    ln -s "top dir/mnt" link
    ln -s "bound/point/missing" dangling
    inside=(bound/point bound/point/m bound/in/m bound/top/mnt/m link/m dangling "missing/../top dir/mnt/m")
}

test_a_member_under_the_mount_point_is_refused_by_any_name() {
    local inside member
    other_names
    for member in "${inside[@]}"; do
        exits 2 mendfs mount --create "top dir/mnt" d1 d2 "$member"
        contains "$output" "inside one another"
    done
    exits 2 mendfs mount --create bound/in/mnt d1 d2 "top dir/mnt/in"
    test ! -e d1

    # This member is not named, but the others lead to it.
    mendfs create d1 d2 bound/in/m
    exits 2 mendfs mount "top dir/mnt" d1
    contains "$output" "bound/in/m must not lie inside one another"
    exits 2 mendfs extract --to "top dir/mnt/in/m/copy" d1
    mendfs mount --create "top dir/mnt" e1 e2 bound/top/beside
}

test_a_new_member_inside_the_volume_is_refused_by_any_name() {
    local inside member
    mendfs mount --create "top dir/mnt" d{1..3}
    other_names
    for member in "${inside[@]}"; do
        exits 2 mendfs add "top dir/mnt" "$member"
        contains "$output" "inside one another"
        exits 2 mendfs replace bound/in d1 "$member"
        contains "$output" "inside one another"
    done
    same "$(find bound/point -mindepth 1)" bound/point/in "what the volume holds"
    mendfs add "top dir/mnt" bound/top/beside

    # Now the daemon's own mount point says nothing about where the volume is.
    umount "top dir/mnt"
    exits 2 mendfs add bound/point bound/in/m
}

test_a_bind_mount_from_before_the_volume_hides_no_new_member() {
    local inside member
    other_names
    mendfs mount --create "top dir/mnt" d{1..3}
    for member in "${inside[@]}"; do
        exits 2 mendfs add "top dir/mnt" "$member"
        contains "$output" "inside one another"
    done
}

run_tests "$@"
