#!/usr/bin/env bash
# Volumes in the buckets of a real S3 server, alone and mixed with other kinds of member.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/servers.sh
source "$project/tests/lib/servers.sh"
# shellcheck source=tests/lib/s3.sh
source "$project/tests/lib/s3.sh"

test_a_volume_in_a_bucket_is_mended_and_keeps_no_credentials() {
    local key members=(s3://mendfs/p{1..6})
    start_store
    mkdir mnt
    MENDFS_LOG=trace mendfs mount --foreground --create --repair manual mnt "${members[@]}" 2>daemon.log &
    eventually mountpoint -q mnt
    fill
    delete_prefix p2 p5
    # A status waits only a moment for probes, and a bucket may take longer.
    eventually status_is '[.members[].state] | join(" ") == "online lost online online lost online"'
    mendfs repair --json mnt >report
    # A slow run has had a checkpoint by now, whose few shards have another code.
    jq -e '.strategy == "cooperative" and ((.helper_bytes + .exchange_bytes) / .rebuilt_bytes - 2.5 | fabs) < 0.05' report
    mendfs status --json mnt >status.json

    # This write is in the journal alone, when the daemon dies and two more members go.
    dd if=/dev/urandom of=mnt/last bs=10k count=1 conv=fsync
    remember
    crash
    delete_prefix p1 p3
    mendfs mount --repair-delay 100ms mnt s3://mendfs/p2
    unchanged
    eventually is_healthy
    mendfs unmount mnt

    for key in $(keys p); do s3 "$key"; done >objects
    grep -q MENDSHRD objects
    [[ -s daemon.log ]]
    exits 1 grep -l -e "$AWS_ACCESS_KEY_ID" -e "$AWS_SECRET_ACCESS_KEY" objects daemon.log status.json report

    delete_prefix p4 p6
    mendfs mount -o ro mnt "${members[@]}"
    unchanged
}

test_missing_and_wrong_credentials_are_named() {
    local members=(s3://mendfs/p{1..3})
    exits 1 env -u AWS_SECRET_ACCESS_KEY mendfs create "${members[@]}"
    contains "$output" s3://mendfs/p1 "no S3 credentials"
    exits 1 mendfs create "${members[@]}"
    contains "$output" s3://mendfs/p1 "does not answer"
    start_store
    exits 1 env AWS_SECRET_ACCESS_KEY=mistyped mendfs create "${members[@]}"
    contains "$output" s3://mendfs/p1 "check AWS_ACCESS_KEY_ID"
    [[ $output != *mistyped* ]] || fail "the secret is shown: $output"
    exits 1 mendfs create s3://absent/p{1..3}
    contains "$output" "create the bucket"
    exits 1 keys p
}

test_directories_servers_and_buckets_share_one_volume() {
    start_store
    cluster 2
    members+=(d3 d4 s3://mendfs/p5 s3://mendfs/p6)
    mendfs mount --create --repair-delay 1s mnt "${members[@]}"
    fill

    # A newcomer of each kind.
    delete_prefix p5
    wipe 1
    eventually is_healthy
    wipe 3
    eventually is_healthy

    remount --repair-delay 100ms "${members[@]}"
    kill -STOP "$store"
    unchanged
    noise mnt/meanwhile 2M
    sync mnt/meanwhile
    remember
    same "$(status '[.members[4, 5].state] | join(" ")')" "offline offline"
    kill -CONT "$store"
    eventually is_healthy

    mendfs unmount mnt
    wipe 2 4
    mendfs mount -o ro mnt "${members[@]}"
    unchanged
}

test_a_volume_spans_providers_and_outlives_one() {
    local name port=9000
    start_store
    for name in A B C; do
        gateway $((++port))
        export "MENDFS_S3_${name}_ENDPOINT_URL=http://127.0.0.1:$port" "MENDFS_S3_${name}_BUCKET=mendfs" \
            "MENDFS_S3_${name}_ACCESS_KEY_ID=$AWS_ACCESS_KEY_ID" "MENDFS_S3_${name}_SECRET_ACCESS_KEY=$AWS_SECRET_ACCESS_KEY"
    done
    unset "${!AWS_@}"
    exits 1 env MENDFS_S3_B_SECRET_ACCESS_KEY=mistyped mendfs create --parity 1 s3://a/1 s3://b/2 s3://c/3
    contains "$output" s3://b/2 "check MENDFS_S3_B_ACCESS_KEY_ID"
    mendfs mount --create --parity 1 --scrub-interval 1s mnt s3://a/1 s3://b/2 s3://c/3
    noise mnt/file 200K
    sync mnt/file
    remember

    # A scheduled scrub downloads nothing unless it is told to. One that is asked for does.
    eventually status_is '.last_scrub | .skipped_shards > 0 and .checked_bytes == 0'
    mendfs scrub --json mnt | jq -e '.skipped_shards == 0 and .checked_bytes > 200000'
    mendfs set mnt scrub-buckets=on
    : >requests-9001
    eventually grep -q 'GET .*shard' requests-9001
    mendfs unmount mnt

    export MENDFS_S3_B_SECRET_ACCESS_KEY=revoked
    mendfs mount mnt s3://a/1
    unchanged
    noise mnt/later 10K
    sync mnt/later
    same "$(status '[.members[].state] | join(" ")')" "online offline online"
    mendfs unmount mnt

    # Where another store has nothing under that name, the member is away and not lost.
    export MENDFS_S3_B_SECRET_ACCESS_KEY=${MENDFS_S3_A_SECRET_ACCESS_KEY:?}
    export MENDFS_S3_B_ENDPOINT_URL=${MENDFS_S3_A_ENDPOINT_URL:?}
    AWS_ENDPOINT_URL=http://127.0.0.1:8333 AWS_ACCESS_KEY_ID=$MENDFS_S3_A_ACCESS_KEY_ID \
        AWS_SECRET_ACCESS_KEY=$MENDFS_S3_A_SECRET_ACCESS_KEY delete_prefix 2
    mendfs mount mnt s3://a/1
    same "$(status '[.members[].state] | join(" ")')" "online offline online"
    mendfs replace mnt s3://b/2 s3://b/2
    is_healthy
}

test_a_bucket_at_its_quota_can_delete_and_then_be_written() {
    start_store
    gateway 9001 $((6 << 20))
    export AWS_ENDPOINT_URL=http://127.0.0.1:9001
    mendfs mount --create --parity 1 mnt s3://mendfs/p{1..3}
    noise mnt/kept 100K
    sync mnt/kept
    remember
    noise mnt/old 3M
    sync mnt/old
    exits 1 dd if=/dev/urandom of=mnt/large bs=1M count=4 conv=fsync
    contains "$output" "No space left"
    rm mnt/old mnt/large
    eventually dd if=/dev/urandom of=mnt/new bs=1M count=3 conv=fsync
    rm mnt/new
    eventually is_healthy
    remount s3://mendfs/p{1..3}
    unchanged
}

run_tests "$@"
