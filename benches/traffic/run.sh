#!/usr/bin/env bash
# Measures repair among shard servers: bytes by the kernel's interface counters, and time.
#
#   benches/run.sh traffic [--out DIRECTORY] [K+M]...        (4+2, 4+3 and 10+4 by default)
#
# Each server and the mount have a network namespace of their own, and the same rate-limited link
# to one switch. For every r up to M it wipes r servers, and repairs them with each strategy. It
# prints a table, leaves the samples and a chart in DIRECTORY, and fails if a target is missed.
# Samples of other codes that are in DIRECTORY already are part of the table and the chart.
#
# Needs root, iproute2, util-linux and python3. Settings, from the environment:
#   MENDFS      the binary; without it, one is built
#   MBIT        the rate of each link in each direction, in Mbit/s (100)
#   MTU         (9000)
#   SHARE_MIB   what each member holds (16)
#   TMPDIR      where the members are
set -euo pipefail
export LC_ALL=C

here=$(dirname "$(realpath "$0")")
: "${MBIT:=100}" "${MTU:=9000}" "${SHARE_MIB:=16}"

fail() { echo "traffic: $*" >&2 && exit 1; }
usage() { echo "usage: benches/run.sh traffic [--out DIRECTORY] [K+M]...; $*" >&2 && exit 2; }

main() {
    local out=$here/../../target/bench-repair code setting tool
    if [[ ${1:-} == --out ]]; then
        (($# >= 2)) || usage "--out needs a directory"
        out=$2 && shift 2
    fi
    (($#)) || set -- 4+2 4+3 10+4
    for code; do
        [[ $code =~ ^([1-9]|[12][0-9]|3[0-2])\+[1-8]$ ]] || usage "K is 1 to 32 and M is 1 to 8, not '$code'"
    done
    for setting in MBIT MTU SHARE_MIB; do
        [[ ${!setting} =~ ^[1-9][0-9]{0,4}$ ]] || usage "$setting must be a whole number below 100000"
    done
    ((EUID == 0)) || fail "it makes network namespaces, so run it as root"
    for tool in ip tc nsenter unshare python3; do
        command -v "$tool" >/dev/null || fail "install $tool"
    done
    if [[ -z ${MENDFS:-} ]]; then
        cargo build --release --locked --manifest-path "$here/../../Cargo.toml"
        MENDFS=${CARGO_TARGET_DIR:-$here/../../target}/release/mendfs
    fi
    export MENDFS MBIT MTU SHARE_MIB

    mkdir -p -- "$out"
    for code; do
        unshare --net --mount "$0" --inside "${code%+*}" "${code#*+}" >"$out/$code.partial"
        mv -- "$out/$code.partial" "$out/$code.jsonl"
    done
    python3 "$here/report.py" --svg "$out/repair-traffic.svg" -- "$out"/*.jsonl
}

# Starts a command in a new network namespace, and sets `host` to its process.
start_host() {
    local ready
    exec {ready}< <(exec unshare --net "$@")
    host=$!
    started+=("$host")
    read -r -u "$ready" || fail "could not start: $*"
}

on() { nsenter --target "$1" --net "${@:2}"; }

# Without segmentation offload every packet is counted with its own headers, as on a real wire.
bring_up() {
    on "$1" ip link set "$2" mtu "$MTU" gso_max_segs 1 up
    on "$1" tc qdisc add dev "$2" root tbf rate "${MBIT}mbit" burst 128kb latency 100ms
}

plug_in() {
    local host=$1 number=$2
    on "$switch" ip link add "port$number" type veth peer name eth0 netns "$host"
    on "$switch" ip link set "port$number" master switch
    bring_up "$switch" "port$number"
    bring_up "$host" eth0
    on "$host" ip address add "10.0.0.$number/24" dev eth0 noprefixroute
    # Linux's default, whatever this machine has chosen.
    on "$host" ip route add 10.0.0.0/24 dev eth0 congctl cubic
}

# Prints [received, sent] for the mount, and then for each server.
counters() {
    local host files=()
    for host in $$ "${servers[@]}"; do files+=("/proc/$host/net/dev"); done
    awk '$1 == "eth0:" { printf "%s[%s,%s]", (n++ ? "," : "["), $2, $10 } END { print "]" }' "${files[@]}"
}

sample() {
    local k=$1 m=$2 r=$3 strategy=$4 i before after start end report
    echo "$k+$m, $r lost, $strategy" >&2
    for ((i = 1; i <= r; i++)); do rm -r "$work/d$i"/*; done
    # The mount notices now, so that its wait for the directories to settle is not timed.
    ! "$MENDFS" status "$work/mnt" >/dev/null || fail "the volume did not notice its loss"
    before=$(counters) start=$EPOCHREALTIME
    report=$("$MENDFS" repair --json --strategy "$strategy" "$work/mnt")
    end=$EPOCHREALTIME after=$(counters)
    "$MENDFS" status "$work/mnt" >/dev/null || fail "the volume is not healthy after its repair"
    printf '{"k":%s,"m":%s,"r":%s,"strategy":"%s","start":%s,"end":%s,"before":%s,"after":%s,"report":%s}\n' \
        "$k" "$m" "$r" "$strategy" "$start" "$end" "$before" "$after" "${report//$'\n'/}"
}

# One file for each segment, so that no periodic commit cuts one short, however slow the links are.
fill() {
    local k=$1 shard_mib=$((64 / $1))
    head -c $((k * SHARE_MIB))M /dev/urandom >"$work/data"
    # shellcheck disable=SC2016 # split sets FILE
    split --bytes $((k * shard_mib))M --filter 'cat >"$FILE" && sync "$FILE"' "$work/data" "$work/mnt/"
}

clean_up() {
    if mountpoint -q "$work/mnt"; then "$MENDFS" unmount "$work/mnt" >&2 || umount --lazy "$work/mnt"; fi
    kill "${started[@]}" 2>/dev/null || true
    rm -rf --one-file-system "$work"
}

# Runs in the mount's namespace, and prints one line of JSON for each repair.
measure() {
    local k=$1 m=$2 i r strategy members=()
    work=$(mktemp -d) started=() servers=()
    trap clean_up EXIT
    export MENDFS_KEY_FILE=$work/key
    "$MENDFS" keygen "$MENDFS_KEY_FILE" >&2

    start_host sh -c 'echo && exec sleep infinity'
    switch=$host
    on "$switch" ip link add switch up type bridge
    plug_in $$ 100
    for ((i = 1; i <= k + m; i++)); do
        start_host "$MENDFS" serve --listen 0.0.0.0:7400 "$work/d$i"
        plug_in "$host" "$i"
        servers+=("$host") members+=("mend://10.0.0.$i:7400")
    done

    # Filling and checking the volume are not measured, so they need not be slow.
    limit_mount() {
        tc qdisc change dev eth0 root tbf rate "$1mbit" burst 128kb latency 100ms
        on "$switch" tc qdisc change dev port100 root tbf rate "$1mbit" burst 128kb latency 100ms
    }
    limit_mount $((MBIT * (k + m)))
    "$MENDFS" mount --create --parity "$m" "$work/mnt" "${members[@]}" >&2
    fill "$k"
    "$MENDFS" unmount "$work/mnt" >&2
    "$MENDFS" mount --repair manual "$work/mnt" "${members[@]}" >&2

    limit_mount "$MBIT"
    for ((r = 1; r <= m; r++)); do
        for strategy in individual forward cooperative aligned; do
            # For one newcomer, individual is forward; and aligned needs a helper to spare.
            [[ $strategy == individual && $r == 1 || $strategy == aligned && $r == "$m" ]] ||
                sample "$k" "$m" "$r" "$strategy"
        done
    done
    limit_mount $((MBIT * (k + m)))

    # With the last m servers wiped, the file can only come through the rebuilt ones.
    "$MENDFS" unmount "$work/mnt" >&2
    for ((i = k + 1; i <= k + m; i++)); do rm -r "$work/d$i"/*; done
    "$MENDFS" mount -o ro "$work/mnt" "${members[@]}" >&2
    cat "$work"/mnt/* | cmp - "$work/data" >&2 || fail "the rebuilt servers give back other bytes"
}

if [[ ${1:-} == --inside ]]; then measure "$2" "$3"; else main "$@"; fi
