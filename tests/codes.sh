#!/usr/bin/env bash
# What each code promises: any k members are enough, and a repair moves what the theory says.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

# coded K M SIZE: an unmounted volume on $members that holds a remembered sample.
coded() {
    disk disks 380M
    mapfile -t members < <(seq -f disks/%g $(($1 + $2)))
    mendfs mount --create --data "$1" --parity "$2" mnt "${members[@]}"
    sample mnt "$3"
    remember
    mendfs unmount mnt
}

# choices COUNT FIRST LAST: every choice of COUNT of these numbers, one to a line.
choices() {
    local i
    for ((i = $2; i <= $3 - $1 + 1; i++)); do
        if (($1 == 1)); then echo $i; else choices $(($1 - 1)) $((i + 1)) "$3" | sed "s/^/$i /"; fi
    done
}

# reads_without COUNT: takes away each choice of members on stdin, of which there must be COUNT.
reads_without() {
    local gone tried=0
    mkdir disks/away
    while read -ra gone; do
        mv "${gone[@]/#/disks/}" disks/away
        mendfs mount -o ro mnt "${members[@]}" 2>/dev/null
        unchanged
        mendfs unmount mnt
        mv disks/away/* disks
        ((++tried))
    done
    same "$tried" "$1" "the number of choices"
}

test_any_two_members_of_2_1_give_back_every_file() {
    coded 2 1 3M
    choices 1 1 3 | reads_without 3
}

test_any_two_members_of_2_2_give_back_every_file() {
    coded 2 2 3M
    choices 2 1 4 | reads_without 6
}

test_any_four_members_of_4_2_give_back_every_file() {
    coded 4 2 3M
    choices 2 1 6 | reads_without 15
}

test_any_four_members_of_4_3_give_back_every_file() {
    coded 4 3 3M
    choices 3 1 7 | reads_without 35
}

test_a_sample_of_ten_members_of_10_4_gives_back_every_file() {
    coded 10 4 11M
    choices 4 1 14 | sed -n '1~125p' | reads_without 9
}

# moves LOST STRATEGY SHARD_SIZES: rebuilding LOST members moves this much, and gives the same shards.
moves() {
    local lost=("${members[@]:1:$1}")
    shards "${lost[@]}" | xargs sha1sum >sums
    rm -rf "${lost[@]}"
    json 0 mendfs repair --json --strategy "$2" "${members[@]}"
    holds "$output" ".strategy == \"$2\" and (.newcomers | length) == $1"
    holds "$output" "(.helper_bytes + .exchange_bytes) / (.rebuilt_bytes / $1) / $3 | 0.98 < . and . < 1.02"
    holds "$output" ".rebuilt_bytes / $(shards "${lost[@]}" | xargs cat | wc -c) | 0.98 < . and . <= 1"
    sha1sum --check --quiet sums
}

# largest_share LOST TOGETHER: the most that one newcomer receives in theory, in shard sizes. They share
# out each segment in whole rows, and the segments' lengths depend on when commits came.
largest_share() {
    shards "${members[0]}" | xargs stat --format %s | jq --slurp "
        map((. - $SHARD_HEADER) / $SHARD_FRAME) | 1 + ($2 - $1) * (map(. / $1 | ceil) | add) / add"
}

# traffic LOST INDIVIDUAL TOGETHER: one row of the table in docs/repair.md.
traffic() {
    local busiest="([.newcomers[].received_bytes] | max) / (.rebuilt_bytes / $1)"
    moves "$1" individual "$2"
    holds "$output" '.exchange_bytes == 0'
    moves "$1" forward "$3"
    moves "$1" cooperative "$3"
    holds "$output" ".exchange_bytes / .rebuilt_bytes * $1 - ($1 - 1) | fabs < 0.02"
    holds "$output" "$busiest < 1.01 * $(largest_share "$1" "$3")"
}

test_repair_traffic_of_2_2() {
    coded 2 2 4M
    traffic 1 2 2
    traffic 2 4 3
}

test_repair_traffic_of_4_2() {
    coded 4 2 8M
    traffic 1 4 4
    holds "$output" '.bound_bytes / .rebuilt_bytes - 2.5 | fabs < 0.02'
    traffic 2 8 5
    holds "$output" '.bound_bytes / .rebuilt_bytes - 5 / 2 | fabs < 0.02'
}

test_repair_traffic_of_4_3() {
    coded 4 3 8M
    traffic 1 4 4
    traffic 2 8 5
    traffic 3 12 6
}

test_repair_traffic_of_10_4() {
    coded 10 4 16M
    traffic 1 10 10
    traffic 2 20 11
    traffic 4 40 13
}

run_tests "$@"
