#!/usr/bin/env bash
# The list of volumes, the names of disks, metrics, the status page, the event command, and the
# system log.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/disks.sh
source "$(dirname "$0")/lib/disks.sh"
# shellcheck source=tests/lib/machine.sh
source "$(dirname "$0")/lib/machine.sh"

readonly URL=http://127.0.0.1:9740
# shellcheck disable=SC2016
readonly HOSTILE=$'a"b\\ $(touch pwned) `touch pwned`; \'\n%s é'
# Each event becomes a line of JSON.
readonly RECORD='jq -cn env >>events'

# get PATH [OPTION...]
get() {
    curl --silent --show-error --fail --noproxy '*' "${@:2}" "$URL$1"
}

scrape() {
    get /metrics
}

# reports LINE...: whether the metrics have each of them.
reports() {
    local metrics line
    metrics=$(scrape)
    for line in "$@"; do grep -qxF -- "$line" <<<"$metrics" || return; done
}

# answer REQUEST: the status line that it gets.
answer() (
    trap '' PIPE
    exec 3<>/dev/tcp/127.0.0.1/9740
    printf '%b' "$1" >&3
    head -n 1 <&3 | tr -d '\r'
)

# event FILTER: whether the last event passes it.
event() {
    [[ -s events && $(jq -s "last | $1" events) == true ]]
}

# rot SHARD...
rot() {
    local shard
    for shard in "$@"; do dd if=/dev/urandom of="$shard" bs=1 seek=9000 count=64 conv=notrunc status=none; done
}

# labelled DEVICE MODEL SERIAL: what this test's own udev database says of a device.
labelled() {
    mkdir -p /run/udev/data
    printf 'E:ID_MODEL=%s\nE:ID_SERIAL_SHORT=%s\n' "$2" "$3" >"/run/udev/data/b$(<"/sys/block/${1##*/}/dev")"
}

# listed FILTER: a jq filter on the status of all volumes.
listed() {
    { mendfs status --json || true; } | jq -r "$1"
}

test_status_alone_lists_every_volume_even_beside_a_silent_one() {
    # The machine's own volumes are in this test's copy of the table of mounts.
    umount --all --lazy --internal-only --no-mtab --types fuse.mendfs
    exits 0 mendfs status
    same "$output $(listed tojson)" "no mendfs volume is mounted []"
    mendfs mount --create --repair manual "a$HOSTILE" a{1..3}
    mendfs mount --create b b{1..3}
    mkdir again && mount --bind b again
    eventually mendfs status
    same "$(listed '.[].mountpoint')" "$PWD/a$HOSTILE"$'\n'"$PWD/b"

    kill -STOP "$(daemon)"
    mkdir away && mv a{1..3} away
    eventually status_is '.state == "unavailable"' "a$HOSTILE"
    listed 'map(.state) | join(" ")' >states &
    exits 3 mendfs status
    contains "$output" "==> $PWD/a${HOSTILE/$'\n'/\\n} <=="$'\n'unavailable "==> $PWD/b <=="$'\n'"unknown: its daemon"
    wait $!
    same "$(<states)" "unavailable unknown"
    kill -CONT "$(daemon)"
}

test_disks_are_named_and_are_remembered_when_they_have_gone() {
    local ext4 btrfs server=mend://127.0.0.1:7400
    loop_disk one 32M
    loop_disk two 128M btrfs
    disk three 32M
    ext4=$(findmnt --noheadings --output SOURCE one) btrfs=$(findmnt --noheadings --output SOURCE two)
    labelled "$ext4" $'"Red"\e[31m' WD-1
    labelled "$btrfs" Blue WD-2
    export MENDFS_KEY_FILE=$PWD/key
    mendfs keygen key
    mendfs serve --listen "${server#*//}" two/m >address &
    eventually test -s address
    mendfs mount --create --metrics 9740 mnt one/m "$server" three/m
    same "$(status '[.members[].disks | map(.device, .serial)] | tojson')" "[[\"$ext4\",\"WD-1\"],[\"$btrfs\",\"WD-2\"],[]]"
    status_is 'all(.members[]; .latency_seconds.journal > 0 and .size_bytes > .free_bytes)'
    contains "$(scrape)" "mendfs_member_latency_seconds{address=\"$server\",call=\"journal\"} "

    # First udev forgets the disk while its filesystem still answers, and then that goes too.
    rm /run/udev/data/*
    status_is '.members[0].disks[0].serial == "WD-1"'
    umount --lazy one
    eventually status_is '.members[0].state == "offline"'
    exits 1 mendfs status mnt
    contains "$output" "last seen as $ext4, \"Red\"\\u{1b}[31m, serial WD-1" "  $btrfs, Blue, serial WD-2"
    reports "mendfs_member_disk{address=\"$server\",device=\"$btrfs\",model=\"Blue\",serial=\"WD-2\"} 1"
    contains "$(get /)" "last seen as $ext4, &quot;Red&quot;"
}

test_the_page_draws_a_repair_under_way_and_keeps_names_as_text() {
    local name='"><img src=x>&' page ruled
    mendfs create --segment-size 64KiB d{1..4} "1$name" "2$name"
    mendfs mount --create --repair manual --repair-rate 10kB --metrics 9740 "$name" d1
    noise "$name/file" 4M
    sync "$name/file"
    contains "$(get / --include)" "content-security-policy: default-src 'none'" "<h1>healthy</h1>"
    # Only a machine whose disks can be seen has samples of that one.
    mapfile -t ruled < <(grep -oE 'mendfs_[a-z_]+' "$project/packaging/prometheus/alerts.yml" | grep -vx mendfs_member_disk)
    contains "$(scrape)" "${ruled[@]/#/$'\n'}"

    mkdir away && mv "1$name" "2$name" away
    mendfs repair "$name" &
    eventually status_is '.current_repair | .bound_bytes > 0 and .exchange_bytes > 0 and
        ([.newcomers[].helper_bytes] | add) == .helper_bytes' "$name"
    page=$(get /)
    contains "$page" "<h1>repairing</h1>" '<figure class="live">' "Cut-set bound" \
        "<title>$PWD/1&quot;&gt;&lt;img src=x&gt;&amp;</title>"
    [[ $page != *"<img"* ]] || fail "a name has become markup: $page"
}

test_nothing_listens_unless_asked() {
    mendfs mount --create mnt d{1..3}
    same "$(ss --no-header --listening --tcp --udp)" "" "the open ports"
    remount --metrics 9740 d{1..3}
    contains "$(ss --no-header --listening --tcp --numeric)" 127.0.0.1:9740
    exits 1 mendfs mount --create --metrics 9740 other e{1..3}
    contains "$output" "cannot serve metrics at 127.0.0.1:9740" "in use"
    exits 32 mountpoint other
    exits 2 mendfs mount --metrics 127.0.0.1:99999 other e{1..3}
}

test_metrics_follow_a_loss_and_its_repair() {
    filled 4M --repair manual --metrics "$URL" d{1..5} "$HOSTILE"
    local label=$'a\\"b\\\\ $(touch pwned) `touch pwned`; \'\\n%s é'
    reports 'mendfs_state{state="healthy"} 1' 'mendfs_can_lose 2' 'mendfs_repair_rebuilt_bytes_total 0' \
        "mendfs_member_errors_total{address=\"$PWD/$label\"} 0" '# EOF'
    exits 1 grep -vE '^(# .*|mendfs_[a-z_]+(\{([a-z]+="([^"\\]|\\[\\"n])*",?)+\})? [0-9][0-9.e-]*)$' <(scrape)
    rm -rf d1 "$HOSTILE"
    eventually reports 'mendfs_state{state="healthy"} 0' 'mendfs_state{state="degraded"} 1' 'mendfs_can_lose 0' \
        "mendfs_member_state{address=\"$PWD/$label\",state=\"lost\"} 1"
    mendfs repair --json mnt >report
    reports 'mendfs_can_lose 2' 'mendfs_lacking_segments 0' \
        "mendfs_repair_rebuilt_bytes_total $(jq .rebuilt_bytes report)" \
        "mendfs_repair_exchange_bytes_total $(jq .exchange_bytes report)"
}

test_bad_and_idle_clients_do_not_stop_the_metrics() {
    mendfs mount --create --metrics 9740 mnt d{1..3}
    same "$(answer 'GET /metrics?x=1 HTTP/1.0\n\n')" "HTTP/1.0 200 OK"
    same "$(answer 'GET /other HTTP/1.1\r\n\r\n')" "HTTP/1.1 404 Not Found"
    same "$(answer '\xff\x00\r\n\r\n')" "HTTP/1.1 400 Bad Request"
    contains "$(answer "GET / HTTP/1.1\\r\\nLong: $(printf '%8170s' long)")" 431
    local idle
    for _ in {1..5}; do exec {idle}<>/dev/tcp/127.0.0.1/9740; done
    reports 'mendfs_can_lose 1'
    same "$(cat <&"$idle")" "" "the answer to silence"
}

test_events_tell_of_each_drop_and_return() {
    filled 4M --repair manual --on-event "$RECORD" d{1..5} "$HOSTILE"
    # In one step, or a probe could find shards missing on a member that is still online.
    mv "$HOSTILE" gone
    eventually event '.MENDFS_EVENT == "degraded" and .MENDFS_CAN_LOSE == "1"'
    same "$(jq -r .MENDFS_MEMBERS events)" "$PWD/${HOSTILE/$'\n'/\\n}"
    same "$(jq -r '"\(.MENDFS_MOUNTPOINT) \(.MENDFS_VOLUME)"' events)" "$PWD/mnt $(status .volume)"
    mv d1 away1
    eventually event '.MENDFS_EVENT == "degraded" and .MENDFS_CAN_LOSE == "0"'
    mv d2 away2
    eventually event '.MENDFS_EVENT == "unavailable" and (.MENDFS_MEMBERS | split("\n") | length) == 3'
    mv away2 d2 && mv away1 d1
    mendfs repair mnt
    eventually event '.MENDFS_EVENT == "healthy" and .MENDFS_CAN_LOSE == "2" and .MENDFS_MEMBERS == ""'
    same "$(find . / -maxdepth 1 -name pwned)" "" "what a name has run"
}

test_a_mount_that_starts_degraded_says_so_however_quick_the_repair() {
    filled 1M d{1..6}
    mendfs unmount mnt
    rm -rf d1
    mendfs mount --repair-delay 0 --on-event "$RECORD" mnt d2
    eventually event '.MENDFS_EVENT == "healthy"'
    same "$(jq -r .MENDFS_EVENT events | xargs)" "degraded healthy"
}

test_a_scrub_tells_of_damage_and_only_of_that() {
    mendfs mount --create mnt d{1..6}
    noise "mnt/$HOSTILE" 8M
    remount --metrics 9740 --on-event "$RECORD" d{1..6}
    # Commits may have cut the file into several segments. These are shards of the longest.
    local longest large
    longest=$(find d1 -name '*.shard' -printf '%s %f\n' | sort -n | tail -n 1 | cut -d ' ' -f 2)
    mapfile -t large < <(find d{1..3} -name "${longest%-*}-*.shard")
    same ${#large[@]} 3 "the number of large shards"
    mendfs scrub mnt
    rot "${large[0]}"
    mendfs scrub mnt
    await_line events '"MENDFS_EVENT":"damage"'
    same "$(jq -r 'select(.MENDFS_EVENT == "damage") | .MENDFS_DAMAGED_SHARDS' events)" 1
    reports 'mendfs_scrub_damaged_shards_total 1'

    rot "${large[@]}"
    exits 3 mendfs scrub mnt
    await_line events '"MENDFS_DAMAGED_SHARDS":"3"'
    contains "$(jq -r .MENDFS_UNRECOVERABLE events)" "${HOSTILE/$'\n'/\\n}"
    same "$(find . / -maxdepth 1 -name pwned)" "" "what a name has run"
}

test_a_hung_command_holds_up_nothing() {
    filled 4M d{1..6}
    mendfs unmount mnt
    rm -rf d1
    mendfs mount --repair-delay 0 --on-event "$RECORD; exec sleep 1000" mnt d2
    eventually event '.MENDFS_EVENT == "healthy"'
    remount d{1..6}
    unchanged
    same "$(pgrep --count --full '^sleep 1000')" 2 "the number of commands that still hang"
}

test_the_daemon_writes_to_the_system_log() {
    own_dev
    datagrams /dev/log syslog
    filled 1M --repair manual --on-event 'exit 7' d{1..5} "$HOSTILE"
    mv "$HOSTILE" gone
    await_line syslog "has failed"
    # The daemon facility is 24, an error 3 and a warning 4.
    grep -E "^<28>.* mendfs\[$(daemon)\]: .*'.%s é is lost" syslog
    grep -E '^<28>.*the volume is degraded; 1 more member may be lost' syslog
    grep -E '^<27>.*--on-event has failed \(exit status: 7\)' syslog
    exits 1 grep -v '^<' syslog
}

test_the_journal_gets_priorities() {
    touch log
    mkdir mnt
    JOURNAL_STREAM=$(stat -c %d:%i log)
    export JOURNAL_STREAM
    mendfs mount --foreground mnt missing 2>log || true
    [[ $(cat log) == "<3>no mendfs volume"* && $(wc -l <log) == 1 ]] || fail "the log has: $(cat log)"
}

run_tests "$@"
