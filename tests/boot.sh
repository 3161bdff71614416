#!/usr/bin/env bash
# What a machine needs to boot with a volume: fstab, the systemd units, and the manual.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/disks.sh
source "$(dirname "$0")/lib/disks.sh"
# shellcheck source=tests/lib/machine.sh
source "$(dirname "$0")/lib/machine.sh"

# Installs the package's files, for this test alone.
installed() {
    overlay /usr
    overlay /etc
    "$project/packaging/install.sh" "$MENDFS" /
}

# A volume that is not mounted, with a remembered sample.
at_rest() {
    filled 4M "$@"
    mendfs unmount mnt
}

no_daemon() {
    exits 1 pgrep --runstates D,R,S --full 'mount.*mendfs|mendfs mount'
}

# start UNIT NAME: runs the unit's own command line as systemd would, until it says that it is ready.
start() {
    local unit=/usr/lib/systemd/system/$1@.service setting file
    file=$(sed -n "s/^EnvironmentFile=//p" "$unit")
    datagrams "/run/$2.notify" "$2.said"
    (
        while read -r setting; do export "${setting?}"; done < <(sed -n 's/^Environment=//p' "$unit" && cat "${file/\%i/$2}")
        # systemd splits $NAME into words, and keeps ${NAME} as one.
        NOTIFY_SOCKET=/run/$2.notify exec sh -c "exec $(sed -n 's/\${[A-Z]*}/"&"/g; s/^ExecStart=//p' "$unit")"
    ) &
    service=$!
    await_line "$2.said" READY=1
}

# stop PROCESS: it must exit with success.
stop() {
    kill -TERM "$1"
    wait "$1"
}

test_an_fstab_line_mounts_even_with_its_first_member_gone() {
    installed
    at_rest "my d"{1..6}
    rm -rf "my d1"
    cat >/etc/fstab <<END
$PWD/my\040d1,$PWD/my\040d2 $PWD/mnt mendfs defaults,nofail,_netdev,x-systemd.automount 0 0
END
    mount "$PWD/mnt"
    unchanged
    mount --all
    same "$(findmnt --noheadings --output FSTYPE mnt)" fuse.mendfs "what is mounted"

    echo late >mnt/late
    remember
    umount mnt
    no_daemon
    rm -rf "my d3"
    mount -t fuse.mendfs -o ro "my d4" mnt
    unchanged
    exits 1 touch mnt/late
}

test_an_fstab_line_carries_the_key_and_the_repair_flags() {
    installed
    mendfs keygen key
    mendfs serve --listen 127.0.0.1:7400 --key-file key served >ready &
    await_line ready mend://
    at_rest --key-file key mend://127.0.0.1:7400 d{2..6}
    rm -rf d2
    cat >/etc/fstab <<END
mend://127.0.0.1:7400,$PWD/d3 $PWD/mnt fuse.mendfs allow_other,Key_File=$PWD/key,repair-delay=0,repair-threshold=2,repair-deadline=2h,on-event="echo\\040\$MENDFS_EVENT,now>$PWD/told" 0 0
END
    mount --all
    contains "$(findmnt --noheadings --output OPTIONS mnt)" allow_other
    status_is '.members[0].state == "online" and .waiting.threshold == 2 and .waiting.seconds_left > 3600'
    await_line told degraded,now
    unchanged
}

test_mount_gives_suid_and_dev_unless_told_otherwise() {
    helpers
    mendfs create d{1..3}
    mkdir mnt
    local pair
    for pair in suid,dev=rw "nosuid=rw nosuid" "nodev,noexec=rw nodev noexec" "user=rw nosuid nodev noexec"; do
        mount -t mendfs -o "${pair%=*}" "$PWD/d1" mnt
        same "$(flags)" "${pair#*=}" "what ${pair%=*} gives"
        umount mnt
    done
    mendfs mount mnt d1
    same "$(flags)" "rw nosuid nodev"
}

test_libmount_keeps_the_options_that_systemd_orders_by() {
    helpers
    mendfs create "my d"{1..3}
    mkdir "my mnt"
    local members="$PWD/my d1,$PWD/my d2"
    mount -t mendfs -o _netdev,x-systemd.after=/disk1 "$members" "my mnt"
    contains "$(findmnt --mtab --noheadings --output SOURCE,OPTIONS "my mnt")" "$members" _netdev x-systemd.after=/disk1
    mount -t tmpfs -o x-other other "my d3"
    mendfs unmount "my mnt"
    same "$(grep -o '^SRC=[^ ]*' /run/mount/utab)" SRC=other "what is left in utab"
}

test_df_takes_a_volume_for_local_unless_it_has_a_remote_member() {
    mendfs mount --create mnt d{1..3}
    mendfs keygen key
    mendfs serve --listen 127.0.0.1:7400 --key-file key served >ready &
    await_line ready mend://
    mendfs mount --create --key-file key far e{1,2} mend://127.0.0.1:7400
    same "$(df --local --output=target "$PWD"/{mnt,far} | tail -n +2)" "$PWD/mnt"
}

test_daemons_raise_their_limit_on_descriptors_for_themselves_alone() {
    ulimit -Sn 256
    mendfs keygen key
    mendfs serve --listen 127.0.0.1:0 --key-file key served >ready &
    await_line ready mend://
    mendfs create d{1..3}
    rm -r d1
    mendfs mount --create --repair manual --on-event 'ulimit -Sn >told' mnt d{1..3}
    local pid
    for pid in $! "$(daemon)"; do
        same "$(prlimit --pid "$pid" --nofile --noheadings --output SOFT | xargs)" "$(ulimit -Hn)"
    done
    eventually test -s told
    same "$(<told)" 256
}

# flushers TRACE THREAD STATE: from a trace with a file for each thread, prints each program that was
# run and each thread that was named, after a 1 if it was an I/O flusher then, and else a 0.
flushers() {
    local line state=$3
    while read -r line; do
        if [[ $line =~ ^prctl.PR_SET_IO_FLUSHER,\ (0x)?([01]) ]]; then
            state=${BASH_REMATCH[2]}
        elif [[ $line =~ ^(execve.|prctl.PR_SET_NAME,\ )\"([^\"]*) ]]; then
            echo "$state ${BASH_REMATCH[2]}"
        elif [[ $line =~ ^(clone|v?fork).*\ =\ ([0-9]+)$ ]]; then
            flushers "$1" "${BASH_REMATCH[2]}" "$state"
        fi
    done <"$1.$2"
}

# traced FILE ARGUMENT...: runs mendfs as if every prctl were allowed, which it is not in containers.
traced() {
    exec strace --daemonize -ff --output "$1" -e trace=%process,prctl -e inject=prctl:retval=0 mendfs "${@:2}"
}

test_daemons_are_io_flushers_and_the_event_command_is_not() {
    mendfs keygen key
    traced server serve --listen 127.0.0.1:0 --key-file key served >ready &
    await_line ready mend://
    contains "$(flushers server $! 0)" $'\n1 '

    mendfs create d{1..3}
    rm -r d1
    traced mount mount --create --foreground --repair manual --on-event 'echo event >told' mnt d{1..3} &
    await_line told event
    eventually mountpoint --quiet mnt
    ls mnt
    stop $!
    contains "$(flushers mount $! 0)" "1 fuse" "1 commit" "0 /bin/sh"
}

test_the_helper_refuses_with_the_cause() {
    installed
    at_rest d{1..3}
    exits 1 mount -t mendfs -o create "$PWD/e1,$PWD/e2" mnt
    contains "$output" "create is not for mount(8) or fstab"
    exits 1 mount -t mendfs -o repair-rate=fast d1 mnt
    contains "$output" "--repair-rate" "such as 100MiB"
    exits 1 mount -t mendfs -o colour=blue d1 mnt
    contains "$output" "unknown mount option" colour
    exits 32 mount -t mendfs "$PWD/e1,$PWD/e2" mnt
    contains "$output" "no mendfs volume"
    mount --fake -t mendfs d1 mnt
    exits 32 mountpoint mnt
    [[ ! -e e1 ]] || fail "a member was made"

    mount -s -t mendfs -o colour=blue d1 mnt
    mendfs create e{1..3}
    exits 32 mount -t mendfs e1 mnt
    contains "$output" "already mounted"
    exec 3<mnt/large
    exits 32 umount mnt
    contains "$output" busy
    umount --lazy mnt
    exits 32 mountpoint mnt
    same "$(wc -c <&3)" $((4 << 20))
}

test_unmounting_one_of_several_mounts_leaves_the_daemon_to_the_others() {
    installed
    filled 1M d{1..3}
    mkdir bound
    mount --bind mnt bound
    umount bound
    unchanged
    unshare --mount sh -c 'echo copied >copied; exec sleep 1000' &
    await_line copied copied
    exits 0 mendfs unmount mnt
    contains "$output" "still mounted elsewhere"
    kill $!
    mendfs mount mnt d{1..3}
    unchanged
}

test_systemd_accepts_the_units_and_the_fstab_line() {
    installed
    exits 0 systemd-analyze verify mendfs-mount@pool.service mendfs-serve@disk1.service
    same "$output" "" "what systemd objects to"
    echo "/disk1/m,/disk2/m /srv/pool mendfs defaults,nofail,_netdev,x-systemd.automount 0 0" >/etc/fstab
    mkdir units
    SYSTEMD_PROC_CMDLINE='' /usr/lib/systemd/system-generators/systemd-fstab-generator "$PWD"/units{,,}
    contains "$(cat units/srv-pool.{mount,automount})" What=/disk1/m,/disk2/m Type=mendfs
}

test_the_units_say_when_they_are_ready_and_stop_cleanly() {
    installed
    mendfs keygen /etc/mendfs/key
    printf '%s\n' LISTEN=127.0.0.1:7400 "DIRECTORY=$PWD/my shards" >/etc/mendfs/serve-disk1.conf
    printf '%s\n' "MOUNTPOINT=$PWD/mnt" "MEMBERS=mend://127.0.0.1:7400 $PWD/d2 $PWD/d3" \
        "OPTIONS=-o allow_other" MENDFS_KEY_FILE=/etc/mendfs/key >/etc/mendfs/mount-pool.conf
    start mendfs-serve disk1
    local server=$service
    mendfs create --key-file /etc/mendfs/key mend://127.0.0.1:7400 d2 d3
    mkdir mnt
    start mendfs-mount pool
    mountpoint mnt

    # Nothing is synced, and a file is still open.
    sample mnt 4M
    remember
    exec 3<mnt/large
    stop $service
    await_line pool.said STOPPING=1
    exits 32 mountpoint mnt
    stop $server
    mendfs mount -o ro mnt d2 d3
    unchanged
}

test_every_command_has_a_man_page_and_completes() {
    installed
    local command commands
    commands=$(mendfs --help | sed -n '/^Commands:/,/^$/s/^  \([a-z][a-z-]*\) .*/\1/p' | grep -vx help)
    contains "$commands" mount reshape
    for command in $commands plan-bound; do
        contains "$(zcat "/usr/share/man/man1/mendfs-$command.1.gz")" ".SH SYNOPSIS" Example
    done
    exits 0 man --warnings mount.mendfs
    contains "$output" /etc/fstab
    [[ $output != *warning* ]] || fail "the page has faults: $output"

    # shellcheck source=/dev/null
    source /usr/share/bash-completion/completions/mendfs
    COMP_WORDS=(mendfs mount --repair-th) COMP_CWORD=2
    _mendfs mendfs --repair-th mount
    same "${COMPREPLY[*]}" --repair-threshold
}

run_tests "$@"
