#!/usr/bin/env bash
# Runs the tests of bucket members against other S3 servers than the one that CI uses.
#
#   s3-contract.sh minio|garage|ceph [COMMAND...]
#
# COMMAND replaces the tests, and finds the server through the AWS_* variables. MinIO and Garage come
# from conda-forge through micromamba, and Ceph from Debian. All are unpacked into the user's cache
# and not installed, so no service starts. They run in a network namespace with only loopback.
set -euo pipefail
cd "$(dirname "$0")/.."

cache=${XDG_CACHE_HOME:-$HOME/.cache}/mendfs
port=8333

fail() {
    echo "s3-contract.sh: $*" >&2
    exit 1
}

fetch_from_conda() {
    [[ -d $cache/$1/bin ]] || micromamba create --quiet --yes --prefix "$cache/$1" --channel conda-forge "$2"
}

fetch_ceph() {
    local packages package
    [[ ! -d $cache/ceph ]] || return 0
    mapfile -t packages < <(apt-get install --simulate --no-install-recommends radosgw ceph-mon ceph-osd |
        awk '$1 == "Inst" { print $2 }')
    mkdir "$work/ceph"
    (cd "$work" && apt-get download --quiet radosgw ceph-{mon,osd,base,common} "${packages[@]}")
    for package in "$work"/*.deb; do dpkg --extract "$package" "$work/ceph"; done
    mkdir -p "$cache"
    mv -T "$work/ceph" "$cache/ceph"
}

eventually() {
    local deadline=$((SECONDS + 240))
    until "$@" >"$work/last" 2>&1; do
        ((SECONDS < deadline)) || fail "$* keeps failing: $(tail -n 20 "$work/last" "$work/log")"
        sleep 1
    done
}

# put PATH [CURL_OPTION...]
put() {
    curl --silent --show-error --fail --max-time 20 --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 \
        --user "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" --request PUT \
        --header 'x-amz-content-sha256: UNSIGNED-PAYLOAD' "${@:2}" "$AWS_ENDPOINT_URL/$1"
}

start_minio() {
    minio --version | sed -n 1p
    MINIO_ROOT_USER=$AWS_ACCESS_KEY_ID MINIO_ROOT_PASSWORD=$AWS_SECRET_ACCESS_KEY MINIO_BROWSER=off MINIO_UPDATE=off \
        minio server --address "127.0.0.1:$port" --certs-dir "$work/certs" "$work/data" >>"$work/log" 2>&1 &
    eventually put mendfs
}

start_garage() {
    garage --version | cut -d' ' -f1,2
    export GARAGE_CONFIG_FILE=$work/garage.toml
    cat >"$GARAGE_CONFIG_FILE" <<END
metadata_dir = "$work/meta"
data_dir = "$work/data"
replication_factor = 1
rpc_bind_addr = "127.0.0.1:3901"
rpc_public_addr = "127.0.0.1:3901"
rpc_secret = "$(printf '%064d' 1)"
[s3_api]
s3_region = "us-east-1"
api_bind_addr = "127.0.0.1:$port"
END
    garage server >>"$work/log" 2>&1 &
    eventually garage status
    {
        garage layout assign --zone here --capacity 1G "$(garage node id --quiet | cut -d@ -f1)"
        garage layout apply --version 1
        garage bucket create mendfs
        garage key import --yes "$AWS_ACCESS_KEY_ID" "$AWS_SECRET_ACCESS_KEY"
        garage bucket allow --read --write mendfs --key "$AWS_ACCESS_KEY_ID"
    } >>"$work/log" 2>&1 || fail "$(tail "$work/log")"
}

# One monitor, one OSD that keeps its objects in memory, and the gateway.
start_ceph() {
    local lib id
    lib=$(echo "$cache"/ceph/usr/lib/*-linux-gnu) id=$(</proc/sys/kernel/random/uuid)
    export LD_LIBRARY_PATH=$lib:$lib/ceph:$cache/ceph/usr/lib CEPH_CONF=$work/ceph.conf
    radosgw --version
    cat >"$CEPH_CONF" <<END
[global]
fsid = $id
mon host = v2:127.0.0.1:3300
public addr = 127.0.0.1
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = $work
log file = $work/log
mon cluster log file = /dev/null
crash dir = $work
plugin dir = $lib/ceph
erasure code dir = $lib/ceph/erasure-code
osd class dir = $lib/rados-classes
mon data = $work/mon
mon data avail crit = 0
osd data = $work/osd
osd objectstore = memstore
memstore device bytes = 4294967296
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd crush chooseleaf type = 0
rgw data = $work
rgw frontends = beast endpoint=127.0.0.1:$port
rgw thread pool size = 32
END
    mkdir "$work/mon" "$work/osd"
    monmaptool --create --fsid "$id" --addv a '[v2:127.0.0.1:3300]' "$work/monmap" >>"$work/log"
    ceph-mon --id a --mkfs --monmap "$work/monmap"
    ceph-mon --id a --foreground >>"$work/log" 2>&1 &
    eventually env PYTHONPATH="$cache/ceph/usr/lib/python3/dist-packages" \
        /usr/bin/python3 "$cache/ceph/usr/bin/ceph" --connect-timeout 20 osd new "$id"
    ceph-osd --id 0 --mkfs --osd-uuid "$id" >>"$work/log" 2>&1
    ceph-osd --id 0 --foreground >>"$work/log" 2>&1 &
    eventually timeout 120 radosgw-admin user create --uid tests --display-name tests \
        --access-key "$AWS_ACCESS_KEY_ID" --secret "$AWS_SECRET_ACCESS_KEY"
    radosgw --foreground >>"$work/log" 2>&1 &
    eventually put mendfs
}

if [[ ${1-} == --inside ]]; then
    server=$2 work=$3
    shift 3
    ip link set lo up
    unset "${!AWS_@}" "${!MENDFS_S3_@}" {http,https,all}_proxy {HTTP,HTTPS,ALL}_PROXY
    # Garage takes keys of this form only.
    AWS_ACCESS_KEY_ID=GK$(printf '%024d' 1) AWS_SECRET_ACCESS_KEY=$(printf '%064d' 2)
    export AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY AWS_ENDPOINT_URL=http://127.0.0.1:$port
    export MENDFS_TEST_S3_PORT=$port PATH=$cache/$server/bin:$cache/$server/usr/bin:$PATH
    "start_$server"
    eventually put mendfs/ready --data yes
    "$@"
    exit
fi

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
server=${1-}
case $server in
minio) fetch_from_conda minio minio-server ;;
garage) fetch_from_conda garage garage ;;
ceph) fetch_ceph ;;
*) fail "usage: s3-contract.sh minio|garage|ceph [COMMAND...]" ;;
esac
shift
if (($# == 0)); then
    cargo test --locked --lib --no-run
    set -- cargo test --offline --lib member::bucket::tests
fi
# The servers end with the namespace of processes.
unshare=(unshare --net --pid --fork --kill-child --mount-proc)
((EUID == 0)) || unshare+=(--map-root-user)
"${unshare[@]}" scripts/s3-contract.sh --inside "$server" "$work" "$@"
