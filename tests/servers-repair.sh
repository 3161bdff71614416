#!/usr/bin/env bash
# Repair among shard servers, with its traffic checked against the kernel's interface counters.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/servers.sh
source "$project/tests/lib/servers.sh"

# repair_moves "SERVER..." STRATEGY [OPTION...]: wipes these of 4+3 and repairs mnt. True if the
# traffic is that of the theory, and the mount carries next to nothing.
repair_moves() {
    local lost sizes servers mount
    read -ra lost <<<"$1"
    sizes=$((3 + ${#lost[@]}))
    [[ $2 != aligned ]] || sizes=$(aligned_sizes ${#lost[@]})
    wipe "${lost[@]}"
    servers=$(sent_by_servers) mount=$(carried_by_mount)
    mendfs repair --json "${@:3}" mnt >report || fail "the repair has failed: $(<report)"
    servers=$(($(sent_by_servers) - servers)) mount=$(($(carried_by_mount) - mount))
    jq -c --argjson servers "$servers" --argjson mount "$mount" --argjson sizes "$sizes" '
        (.rebuilt_bytes / (.newcomers | length)) as $shard
        | {strategy, $sizes, counted: ((.helper_bytes + .exchange_bytes) / $shard),
           wire: ($servers / $shard), mount: ($mount / $servers)}' report | tee facts
    jq -e --arg strategy "$2" '
        .strategy == $strategy and (.counted / .sizes - 1 | fabs) < 0.02
        and (.wire / .sizes - 1 | fabs) < 0.05 and .mount < 0.02' facts
}

# aligned_sizes LOST: the traffic that theory gives for the shards in d7, at 4+3. Their lengths depend
# on when commits came, and rows past the last period of 128 are repaired cooperatively.
aligned_sizes() {
    stat --format %s d7/*/*.shard | jq --slurp --argjson r "$1" '
        map((. - 128) / 4100) | (map(. % 128) | add) as $rest
        | ((add - $rest) * $r * (4 + $r) / ($r + 1) + $rest * (3 + $r)) / add'
}

test_servers_move_what_the_theory_says_and_the_mount_next_to_nothing() {
    cluster 7
    mendfs mount --create --parity 3 mnt "${members[@]}"
    noise mnt/file 32M
    remember
    remount --repair manual "${members[@]}"
    # On a machine so busy that servers give each other up for a while, the mount rightly steps in.
    eventually repair_moves 1 aligned
    eventually repair_moves "2 3" aligned
    eventually repair_moves "1 4" cooperative --strategy cooperative
    eventually repair_moves "2 3 4" cooperative
    jq -e 'all(.newcomers[]; .received_bytes < 2.02 * .rebuilt_bytes)' report
    survives_without 5 6 7
}

test_wiped_servers_are_rebuilt_with_no_command() {
    cluster 6
    mendfs mount --create --repair-delay 2s mnt "${members[@]}"
    fill
    rm -rf d2 d5
    eventually compgen -G 'd2/*/*.shard'
    eventually is_healthy
    same "$(status '.last_repair | "\(.strategy) \(.newcomers | length)"')" "cooperative 2"
    survives_without 1 3
}

# interrupted_repair COMMAND...: runs it once servers 1 and 2 of a 2+3 volume are being rebuilt.
interrupted_repair() {
    local repair code=0
    cluster 5
    mendfs mount --create --parity 3 mnt "${members[@]}"
    noise mnt/file 16M
    remember
    remount --repair manual "${members[@]}"
    wipe 1 2
    throttle 1 8mbit
    mendfs repair --json mnt >report &
    repair=$!
    eventually has_large_draft 2
    "$@"
    unthrottle 1
    wait "$repair" || code=$?
    same "$code" 1 "the exit code of a repair that leaves a server offline"
}

has_large_draft() {
    [[ -n $(find "d$1" -name '*.shard.*.draft' -size +100k) ]]
}

test_a_repair_goes_on_without_a_helper_that_dies() {
    interrupted_repair kill_server 4
    contains "$(jq -r '.errors[]' report)" "$(server 4)"
    same "$(status .can_lose)" 2
    survives_without 3 5
}

test_a_repair_goes_on_without_a_helper_that_hangs() {
    interrupted_repair signal_server STOP 4
    same "$(status .can_lose)" 2
    kill_server 4
    survives_without 3 5
}

test_a_repair_goes_on_without_a_newcomer_that_dies() {
    interrupted_repair kill_server 2
    contains "$(jq -r '.errors[]' report)" "$(server 2)"
    same "$(status .can_lose)" 2
    start_server 2
    eventually server_is 2 online
    mendfs repair mnt
    same "$(find d2 -name '*.draft')" ""
    survives_without 3 4 5
}

test_replace_moves_several_dead_servers_in_one_repair() {
    cluster 8
    mendfs mount --create mnt "${members[@]:0:6}"
    fill
    kill_server 2 5
    mendfs replace mnt "$(server 2)" "$(server 7)" "$(server 5)" "$(server 8)"
    is_healthy
    same "$(status '.members | length')" 6
    same "$(status '.last_repair | [.strategy, .newcomers[].address] | join(" ")')" \
        "cooperative $(server 7) $(server 8)"
    status_is '.last_repair | .helper_bytes + .exchange_bytes == .rebuilt_bytes / 2 * 5'
    members=("$(server 7)")
    survives_without 1 3
}

test_the_mount_acts_for_servers_that_cannot_reach_each_other() {
    cluster 4
    mendfs mount --create mnt "${members[@]}"
    fill
    remount --repair manual "${members[@]}"
    for n in 1 2 3 4; do bridge link set dev "port$n" isolated on; done
    wipe 1 2
    mendfs repair mnt
    is_healthy
    survives_without 3 4
}

run_tests "$@"
