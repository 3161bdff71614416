#!/usr/bin/env bash
# Encrypted volumes: what their members give away, and every way to give the passphrase.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"
# shellcheck source=tests/lib/machine.sh
source "$project/tests/lib/machine.sh"
# shellcheck source=tests/lib/servers.sh
source "$project/tests/lib/servers.sh"

unset MENDFS_PASSPHRASE_FILE
readonly PHRASE="correct hörse battery"

# The passphrase goes into the file `pass`, and from now on every command finds it there.
known() {
    echo "$PHRASE" >pass
    export MENDFS_PASSPHRASE_FILE=$PWD/pass
}

# An encrypted volume that is not mounted, with a remembered sample, and its passphrase in `pass`.
locked_sample() {
    echo "$PHRASE" >pass
    small_volume --encrypt --passphrase-file pass
    sample mnt 1M
    remember
    mendfs unmount mnt
}

# tell DIRECTORY: stores a word of its own in each place that a user can.
tell() {
    mkdir "$1"
    echo SECRET-SMALL >"$1/SECRET-NAME"
    seq -f "SECRET-LARGE %g" 50000 >"$1/large"
    ln --symbolic SECRET-TARGET "$1/link"
    setfattr --name user.SECRET-KEY --value SECRET-VALUE "$1/large"
    sync "$1"/{SECRET-NAME,large} "$1"
}

# told DIRECTORY: those of the words that can be found below it.
told() {
    { grep --recursive --text --no-filename --only-matching --extended-regexp \
        "SECRET-(SMALL|NAME|LARGE|TARGET|KEY|VALUE|SNAP)|$PHRASE" "$1" || true; } | sort --unique | xargs
}

test_members_give_away_no_contents_names_or_attributes() {
    # The search finds all of them without encryption.
    disk plain 100M
    mendfs mount --create open plain/{1..3}
    tell open/files
    mendfs snapshot create open SECRET-SNAP
    mendfs unmount open
    same "$(told plain | wc -w)" 7

    known
    small_volume --encrypt
    status_is .encrypted
    tell mnt/tree
    mendfs snapshot create mnt SECRET-SNAP
    tell mnt/journal
    echo SECRET-SMALL | dd of=mnt/last conv=fsync status=none
    remember
    crash
    same "$(told disks)" ""
    same "$(find disks -name '*SECRET*')" ""

    mendfs mount mnt disks/{1..6}
    unchanged
    same "$(getfattr --only-values --name user.SECRET-KEY mnt/journal/large)" SECRET-VALUE
    # Equal blocks do not look equal.
    head -c 2M /dev/zero | tr '\0' x >mnt/same
    remember
    mendfs unmount mnt
    same "$(told disks)" ""
    (($(cat disks/1/*/*.shard | gzip -1 | wc -c) > $(cat disks/1/*/*.shard | wc -c) * 9 / 10))
    survives disks/{1,2}
}

test_every_command_needs_the_passphrase_and_a_wrong_one_writes_nothing() {
    local command
    echo "$PHRASE" >pass
    echo "$PHRASE " >wrong
    small_volume --encrypt --passphrase-file pass
    sample mnt 1M
    remember
    # A mount has the key, so commands to it need none.
    mendfs snapshot create mnt s
    mendfs scrub mnt
    is_healthy disks/{1..6}
    # This leaves a journal to replay.
    touch mnt/late
    sync mnt/late
    crash
    umount --lazy mnt
    local commands=(
        "snapshot rollback s" status scrub repair upgrade "extract --to out"
        "passphrase --new-passphrase-file pass" "mount --create mnt"
    )
    fingerprint disks >before
    for command in "snapshot rollback s" repair "mount --create mnt"; do
        # shellcheck disable=SC2086
        exits 1 mendfs $command --passphrase-file wrong disks/{1..6}
        contains "$output" "the passphrase is wrong"
    done
    for command in "${commands[@]}"; do
        # shellcheck disable=SC2086
        exits 1 setsid --wait mendfs $command disks/{1..6}
        contains "$output" "a passphrase is needed" --passphrase-file
    done
    fingerprint disks | diff before -
    for command in "${commands[@]}"; do
        # shellcheck disable=SC2086
        mendfs $command --passphrase-file pass disks/{1..6}
    done
    unchanged out
    unchanged
}

test_the_passphrase_comes_from_a_file_the_variable_or_fstab() {
    locked_sample
    printf %s "$PHRASE" >bare
    printf '\xef\xbb\xbf%s\r\n' "$PHRASE" >"from notepad"
    MENDFS_PASSPHRASE_FILE=bare mendfs status disks/{1..6}
    MENDFS_PASSPHRASE_FILE=absent mendfs status --passphrase-file /dev/stdin disks/{1..6} <<<"$PHRASE"
    exits 1 mendfs status --passphrase-file "$PHRASE" disks/{1..6}
    contains "$output" "cannot read"
    [[ $output != *"$PHRASE"* ]] || fail "a passphrase in place of its file is shown: $output"

    helpers
    cat >fstab <<END
$PWD/disks/1,$PWD/disks/2 $PWD/mnt mendfs nofail,passphrase-file=$PWD/from\040notepad 0 0
END
    mount --fstab fstab --all
    unchanged
    umount mnt
    exits 32 setsid --wait mount -t mendfs "$PWD/disks/1" mnt
    contains "$output" "a passphrase is needed" passphrase-file
}

# asks COUNT: whether the terminal has shown that many prompts, and hides what is typed.
asks() {
    (($(grep --count --extended-regexp '(assphrase|again): ' screen) >= $1)) &&
        stty --all --file "$(<terminal)" | grep --quiet --word-regexp -- -echo
}

# typing CODE COMMAND LINE...: runs it on a terminal, and answers each prompt with a line.
typing() {
    local line count=0 code=0
    : >screen
    for line in "${@:3}"; do
        eventually asks $((++count))
        echo "$line"
    done | script --quiet --return --command "tty >terminal; $2" /dev/null >>screen || code=$?
    output=$(<screen)
    same "$code" "$1" "the exit code of '$2', which said '$output',"
    [[ $output != *"$3"* ]] || fail "the passphrase is shown: $output"
}

test_a_terminal_is_asked_and_shows_nothing() {
    disk disks 100M
    typing 1 "mendfs create --encrypt disks/1 disks/2 disks/3" "$PHRASE" "a slip"
    contains "$output" differ
    exits 1 setsid --wait mendfs create --encrypt disks/{1..3}
    contains "$output" --passphrase-file
    same "$(find disks -type f)" ""

    typing 0 "mendfs mount --create --encrypt mnt disks/1 disks/2 disks/3" "$PHRASE" "$PHRASE"
    echo text >mnt/file
    mendfs unmount mnt
    typing 1 "mendfs mount mnt disks/1" "a slip"
    contains "$output" "the passphrase is wrong"
    typing 0 "mendfs passphrase disks/1" "$PHRASE" "nëw one" "nëw one"
    mendfs mount --passphrase-file <(echo "nëw one") mnt disks/1
    same "$(<mnt/file)" text
}

test_the_passphrase_changes_with_a_member_away_and_no_data_is_rewritten() {
    locked_sample
    echo another >new
    find disks -name '*.shard' -size +100k -exec sha1sum {} + >sums
    mv disks/1 away
    exits 0 mendfs passphrase --passphrase-file pass --new-passphrase-file new disks/{1..6}
    contains "$output" "$PWD/disks/1" "old passphrase"
    mv away disks/1
    sha1sum --check --quiet sums

    # The member that was away does not bring the old one back.
    exits 1 mendfs mount --passphrase-file pass mnt disks/{1..6}
    contains "$output" "the passphrase is wrong"
    exits 1 mendfs mount --passphrase-file pass mnt disks/1
    mendfs mount --passphrase-file new --repair-delay 0s mnt disks/{1..6}
    exits 1 mendfs passphrase --passphrase-file new --new-passphrase-file pass disks/{1..6}
    contains "$output" "is mounted at"
    eventually is_healthy
    mendfs unmount mnt
    rm -r disks/{2,3}
    mendfs mount --passphrase-file new -o ro mnt disks/1
    unchanged
    mendfs unmount mnt
    rm -r disks/{4..6}
    exits 1 mendfs status --passphrase-file pass disks/1
    contains "$output" "the passphrase is wrong"
}

test_a_plain_volume_is_never_taken_for_an_encrypted_one() {
    local command
    echo "$PHRASE" >pass
    echo >blank
    exits 2 mendfs create --passphrase-file pass d{1..3}
    contains "$output" --encrypt
    exits 1 mendfs create --encrypt --passphrase-file blank d{1..3}
    contains "$output" empty
    mendfs create d{1..3}
    mkdir mnt
    for command in "mount mnt" "mount --create --encrypt mnt" status "extract --to out" passphrase; do
        # shellcheck disable=SC2086
        exits 1 mendfs $command --passphrase-file pass d{1..3}
        contains "$output" "not encrypted"
    done
    known
    exits 1 mendfs mount --create --encrypt mnt d{1..3}
    contains "$output" "not encrypted"
    # The variable may be meant for another volume.
    exits 0 mendfs mount mnt d{1..3}
    contains "$output" "not encrypted"
    status_is '.encrypted == false'
}

# is_dumpable PROCESS: of the group nogroup. If it is not, the kernel gives its files to root's.
is_dumpable() {
    [[ $(stat --format %G "/proc/$1/environ") == nogroup ]]
}

test_the_daemon_is_not_dumpable_and_the_passphrase_reaches_no_log_or_argument() {
    local apart=(setpriv --regid nogroup --clear-groups)
    own_dev
    datagrams /dev/log syslog
    "${apart[@]}" mendfs mount --create open plain{1..3}
    is_dumpable "$(daemon)"
    mendfs unmount open

    known
    mendfs create --encrypt d{1..3}
    rm -r d1
    mkdir mnt
    MENDFS_LOG=trace "${apart[@]}" mendfs mount --repair manual --on-event 'env >event' mnt d{1..3} 2>said
    exits 1 is_dumpable "$(daemon)"
    await_line event MENDFS_EVENT
    mendfs repair mnt
    mendfs status --json mnt | cat - "/proc/$(daemon)"/{cmdline,environ} /proc/mounts >>said
    mendfs unmount mnt
    await_line syslog mendfs
    exits 1 grep --recursive --devices skip --exclude-dir bin --fixed-strings "$PHRASE" said event syslog /run
}

# repaired: wipes two servers, and leaves the facts of their repair in `last`, with its traffic in
# shard sizes. True if the mount has carried next to nothing.
repaired() {
    local servers mount
    wipe 1 2
    servers=$(sent_by_servers) mount=$(carried_by_mount)
    mendfs repair --json --strategy cooperative mnt >report || fail "the repair has failed: $(<report)"
    jq --argjson servers $(($(sent_by_servers) - servers)) --argjson mount $(($(carried_by_mount) - mount)) '
        (.rebuilt_bytes / 2) as $shard
        | {$shard, strategy, wire: ($servers / $shard), mount: ($mount / $servers)}' report | tee last
    jq -e '.mount < 0.05' last
}

test_servers_repair_among_themselves_without_the_key_and_with_the_same_traffic() {
    local flags
    cluster 6
    known
    for flags in "" --encrypt; do
        # shellcheck disable=SC2086
        mendfs mount --create $flags --repair manual mnt "${members[@]}"
        noise mnt/file 12M
        remember
        mendfs snapshot create mnt sealed
        # On a machine so busy that servers give each other up for a while, the mount rightly steps in.
        eventually repaired
        cat last >>facts
        [[ -z $flags ]] || break
        mendfs unmount mnt
        wipe {1..6}
    done
    holds "$(jq --slurp . facts)" '
        all(.strategy == "cooperative" and .mount < 0.05)
        and (.[1].wire / .[0].wire - 1 | fabs) < 0.05 and (.[1].shard / .[0].shard - 1 | fabs) < 0.05'
    survives_without 3 4
}

test_a_full_volume_loses_nothing_that_it_took() {
    local taken
    known
    own_disks 10M 10M 10M
    mendfs mount --create --encrypt mnt disks/{1..3}
    sample mnt 1M
    noise source 24M
    exits 1 dd if=source of=mnt/rest bs=50000
    contains "$output" "No space left"
    taken=$(awk '/copied/ { print $1 }' <<<"$output")
    sync mnt/rest
    remember
    crash
    mendfs mount mnt disks/{1..3}
    unchanged
    cmp mnt/rest <(head -c "$taken" source)
    rm mnt/rest
    noise mnt/again $((taken / 2))
    remember
    survives disks/1
}

run_tests "$@"
