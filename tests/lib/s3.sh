# shellcheck shell=bash
# An S3 server on the test's own loopback, with the bucket "mendfs".

unset "${!AWS_@}" "${!MENDFS_S3_@}"
export AWS_ENDPOINT_URL=http://127.0.0.1:8333 AWS_ACCESS_KEY_ID=MENDFSTESTKEY
export AWS_SECRET_ACCESS_KEY=secret-of-the-tests

# shellcheck disable=SC2034,SC2154 # The tests use $store, and lib.sh sets $project.
start_store() {
    mkdir store
    "$project/tests/tools/s3-server.sh" run "$PWD/store" >store.log 2>&1 &
    store=$!
    eventually s3 ready --request PUT --data yes
}

# gateway PORT [QUOTA_BYTES]: another endpoint for the store, which logs to requests-PORT.
gateway() {
    python3 "$project/tests/programs/gateway.py" "$@" >>"requests-$1" 2>"gateway-$1.log" &
    AWS_ENDPOINT_URL=http://127.0.0.1:$1 eventually s3 ready
}

# s3 KEY [CURL_OPTION...]
s3() {
    curl --silent --fail --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 \
        --user "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" \
        --header 'x-amz-content-sha256: UNSIGNED-PAYLOAD' "${@:2}" "$AWS_ENDPOINT_URL/mendfs/$1"
}

keys() {
    s3 "?list-type=2&prefix=$1" | grep -oP '(?<=<Key>)[^<]+'
}

delete_prefix() {
    local prefix all key
    for prefix; do
        all=$(keys "$prefix")
        for key in $all; do s3 "$key" --request DELETE; done
    done
}
