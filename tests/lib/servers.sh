# shellcheck shell=bash
# Shard servers, each on a host of its own. Host N is a network namespace at 10.0.0.N, plugged into
# portN of one switch. The test itself is on that switch too, at 10.0.0.100.

declare -a server_pid members

# cluster COUNT: servers 1 to COUNT, with their addresses in $members.
cluster() {
    local n
    export MENDFS_KEY_FILE=$PWD/key
    mendfs keygen key
    ip link add switch up mtu 9000 type bridge
    # Or else it would borrow a port's, and change as they are plugged in.
    ip link set switch address 02:00:00:00:01:00
    ip address add 10.0.0.100/24 dev switch
    for ((n = 1; n <= $1; n++)); do
        add_host "$n"
        start_server "$n"
        members+=("$(server "$n")")
    done
}

add_host() {
    ip netns add "host$1"
    ip link add "port$1" up mtu 9000 master switch type veth peer name eth0 mtu 9000 netns "host$1"
    on "$1" ip -batch - <<<"address add 10.0.0.$1/24 dev eth0"$'\n'"link set eth0 up"
}

# on HOST COMMAND...
on() {
    nsenter --net="/run/netns/host$1" "${@:2}"
}

server() {
    echo "mend://10.0.0.$1:7400"
}

# start_server N [OPTION...]: it serves the directory dN, and logs to dN.log.
start_server() {
    local ready address
    exec {ready}< <(exec nsenter --net="/run/netns/host$1" \
        mendfs serve --listen "10.0.0.$1:7400" "${@:2}" "d$1" 2>>"d$1.log")
    server_pid[$1]=$!
    read -r -u "$ready" address || fail "server $1 did not start: $(<"d$1.log")"
    exec {ready}<&-
    same "$address" "$(server "$1")"
}

# signal_server SIGNAL N...
signal_server() {
    local n
    for n in "${@:2}"; do kill "-$1" "${server_pid[n]}"; done
}

kill_server() {
    local n
    signal_server KILL "$@"
    for n; do wait "${server_pid[n]}" || true; done
}

wipe() {
    local n
    for n; do rm -r "d$n"/*; done
}

# Packets to and from an unplugged host vanish, with no error to either side.
unplug() {
    ip link set "port$1" nomaster
}

plug_in() {
    ip link set "port$1" master switch
}

# throttle N RATE: slows both directions of a host's link.
throttle() {
    tc qdisc replace dev "port$1" root tbf rate "$2" burst 10kb limit 100kb
    on "$1" tc qdisc replace dev eth0 root tbf rate "$2" burst 10kb limit 100kb
}

unthrottle() {
    tc qdisc delete dev "port$1" root
    on "$1" tc qdisc delete dev eth0 root
}

# The kernel's counts of what all servers have sent, and of what the test's own link has carried.
sent_by_servers() {
    awk '$1 ~ /^port/ { sum += $2 } END { printf "%.0f\n", sum }' /proc/net/dev
}

carried_by_mount() {
    awk '$1 == "switch:" { printf "%.0f\n", $2 + $10 }' /proc/net/dev
}

# server_is N STATE
server_is() {
    status_is ".members[] | select(.address == \"$(server "$1")\") | .state == \"$2\""
}

# Fills mnt, notes what it holds, and returns once that is durable.
fill() {
    sample mnt "$@"
    remember
    sync mnt
}

# survives_without N...: a fresh mount gives back every file once these servers are dead.
survives_without() {
    mendfs unmount mnt
    kill_server "$@"
    mendfs mount -o ro mnt "${members[@]}"
    unchanged
}
