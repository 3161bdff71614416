#!/usr/bin/env bash
# When repairs start, in which order they go, and how fast.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/disks.sh
source "$(dirname "$0")/lib/disks.sh"

# The repair thread has been round: it has made the member again, and has rebuilt nothing.
is_waiting() {
    status_is '.state == "degraded" and .waiting.segments > 0 and all(.members[]; .state == "online")'
}

test_a_threshold_gathers_losses_into_one_repair() {
    filled 8M --parity 3 --repair-delay 0 --repair-threshold 2 d{1..7}
    lose d1
    eventually is_waiting
    status_is '.can_lose == 2 and .last_repair == null and .waiting.threshold == 2'
    exits 1 mendfs status mnt
    contains "$output" "waiting" "threshold of 2 missing shards" "deadline in 23h" "mendfs repair"
    lose d2
    # What was written since the first loss has lost just one shard, and may wait on.
    eventually status_is '.last_repair.exchange_bytes > 0 and (.last_repair.newcomers | length) == 2'
    mendfs repair mnt
    is_healthy
    survives "d3 d4 d5" d{1..7}
}

test_a_segment_that_can_lose_no_more_never_waits() {
    filled 8M --repair-delay 0 --repair-threshold 5 d{1..6}
    lose d1
    eventually is_waiting
    lose d2
    eventually status_is '.can_lose > 0 and .last_repair.exchange_bytes > 0'
    survives d3 d{1..6}
}

test_nothing_waits_with_one_parity_shard() {
    filled 4M --repair-delay 0 --repair-threshold 2 d{1..3}
    lose d1
    eventually status_is '.state == "healthy" and .last_repair != null'
    survives d2 d{1..3}
}

test_the_deadline_ends_the_wait_and_a_remount_does_not_put_it_off() {
    local batching=(--repair-delay 0 --repair-threshold 2)
    filled 8M "${batching[@]}" --repair-deadline 1h d{1..6}
    lose d1
    eventually is_waiting
    eventually status_is '.waiting.seconds_left < 3597'
    remount "${batching[@]}" --repair-deadline 1h d{1..6}
    status_is '.waiting.segments > 0 and .waiting.seconds_left < 3597'
    remount "${batching[@]}" --repair-deadline 7s d{1..6}
    eventually status_is '.state == "healthy" and .waiting == null'
    survives "d2 d3" d{1..6}
}

test_members_that_stay_offline_are_rebuilt_on_the_others() {
    disks 32M 32M 32M 32M 32M 32M 32M 32M
    filled 32M --data 4 --repair-delay 0 --offline-limit never disk{1..8}/m
    mendfs unmount mnt
    mkdir away{1,2}
    for number in 1 2; do mount --move "disk$number" "away$number"; done

    mendfs mount --offline-limit never mnt disk3/m
    exits 1 mendfs repair mnt
    status_is '.state == "degraded" and .last_repair == null'
    remount --repair-delay 0 --offline-limit 1s disk3/m
    eventually status_is '.state == "healthy" and .can_lose == 2'
    status_is '.last_repair.strategy == "cooperative" and .last_repair.exchange_bytes > 0'
    same "$(find disk1 disk2 -mindepth 1)" "" "the empty mount points"

    # One returns, and gets its share again.
    mount --move away1 disk1
    mendfs remove mnt disk2/m
    eventually status_is '.state == "healthy" and (.rearranging | not)'
    holds "$(stored disk1/m) >= $(stored disk3/m) / 2"
    survives "disk3/m disk4/m" disk{1,3,4,5,6,7,8}/m
}

test_segments_nearest_to_loss_go_first() {
    disks 32M 32M 32M 32M 32M 32M 32M 32M 32M
    filled 80M --data 4 --repair manual --repair-rate 20MiB disk{1..9}/m
    remount --repair manual --repair-rate 20MiB disk1/m
    shards disk1 disk5 | cut -d - -f 1,2 | uniq -c >lost
    rm -rf disk1/m disk5/m
    mendfs repair mnt

    # For each full segment of data, in the order of repair: how many shards it had lost.
    # Metadata has more parity, so it may go last though it has lost two.
    local order
    order=$(find disk1 disk5 -name '*.shard' -size +512k -printf '%T@ %f\n' | sort -n | cut -d ' ' -f 2 | cut -d - -f 1,2 |
        awk 'NR == FNR {lost[$2] = $1; next} !seen[$0]++ {printf "%s", lost[$0]}' lost -)
    # Two are under way at a time, so one may finish late.
    [[ $order =~ ^222+1*2?1*$ && $order == *11* ]] || fail "the order was $order"
    survives "disk2/m disk3/m" disk{1..9}/m
}

# A slow machine only makes these take longer.
test_the_rate_limits_repair_scrub_and_moves() {
    disks 32M 32M 32M 32M 32M 32M 32M
    filled 16M --repair manual --repair-rate 4MiB disk{1..6}/m
    rm -rf disk1/m
    same "$(mendfs repair --json mnt | jq '.rebuilt_bytes > 4e6 and .rebuilt_bytes / .seconds < 4.3e6')" true
    local started=${EPOCHREALTIME/./}
    mendfs replace mnt disk2/m disk7/m
    holds "${EPOCHREALTIME/./} - $started >= 1000000"
    remount --repair-rate 24MiB disk1/m
    started=${EPOCHREALTIME/./}
    mendfs scrub mnt
    holds "${EPOCHREALTIME/./} - $started >= 1000000"
    survives "disk3/m disk4/m" disk{1,3,4,5,6,7}/m
}

readonly SLOWLY=(--repair manual --repair-rate 50kB --metrics 9740)

# shows TASK VERB COMMAND...: the status, the metrics and the command's terminal all tell how far it is.
shows() {
    script --quiet --flush --command "stty cols 100; TERM=xterm mendfs ${*:3}" screen >/dev/null &
    eventually status_is ".activity | .task == \"$1\" and .seconds_left > 0 and .done_bytes < .total_bytes"
    [[ $(mendfs status mnt || true) =~ $2:\ [0-9]+%\ of\ .*\ left ]] || fail "the status shows no progress"
    contains "$(curl --silent --noproxy '*' http://127.0.0.1:9740/metrics)" "mendfs_job_left_seconds{task=\"$1\"}"
    eventually grep -qsaE "$2 .*░.* of .* left" screen
    remount "${SLOWLY[@]}" disk1/m
    wait
    contains "$(cat screen)" "the next mount carries on"
}

test_progress_shows_in_the_status_and_on_a_terminal() {
    disks 32M 32M 32M 32M 32M 32M 32M
    filled 24M "${SLOWLY[@]}" disk{1..6}/m
    rm -rf disk2/m
    shows repair repairing repair mnt
    mendfs unmount mnt
    mendfs repair disk1/m 2>errors
    same "$(cat errors)" "" "what a repair shows without a terminal"
    mendfs mount "${SLOWLY[@]}" mnt disk1/m
    shows scrub scrubbing scrub mnt
    shows move "moving shards" add mnt disk7/m
    survives "disk3/m disk4/m" disk{1..7}/m
}

run_tests "$@"
