# shellcheck shell=bash
# What the integration tests share. A test file sources this, defines test_* functions, and ends
# with `run_tests "$@"`.
#
#   tests/FILE.sh            run every test in the file
#   tests/FILE.sh NAME...    run these
#   tests/FILE.sh --list     print their names
#
# Each test runs as root in an empty directory, with mounts, processes and a loopback of its own.
# They all end with the test, however it ends.
set -Eeuo pipefail
shopt -s inherit_errexit

project=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
MENDFS=$(realpath "${MENDFS:-${CARGO_TARGET_DIR:-$project/target}/debug/mendfs}")
export MENDFS LC_ALL=C.UTF-8

# A test that takes longer than this has hung. No test asserts anything else about time.
readonly TEST_SECONDS=${TEST_SECONDS:-300}

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# same ACTUAL EXPECTED [WHAT]
same() {
    [[ $1 == "$2" ]] || fail "${3:-a value} is '$1', not '$2'"
}

# contains TEXT PART...
contains() {
    local part
    for part in "${@:2}"; do
        [[ $1 == *"$part"* ]] || fail "'$part' is not in: $1"
    done
}

# exits CODE COMMAND...: leaves its stdout and stderr in $output.
exits() {
    local code=0
    output=$("${@:2}" 2>&1) || code=$?
    ((code == $1)) || fail "'${*:2}' exited with $code, not $1: $output"
}

# eventually COMMAND...: tries until it succeeds.
eventually() {
    local deadline=$((SECONDS + TEST_SECONDS / 2))
    until "$@"; do
        ((SECONDS < deadline)) || fail "never true: $*"
        sleep 0.1
    done
}

# lose PATH...: deletes these under a mount, which may be adding a file just then.
lose() {
    eventually rm -rf "$@"
}

# status FILTER [TARGET...]: a jq filter on the status, of mnt by default.
status() {
    local target=("${@:2}") json
    json=$(mendfs status --json "${target[@]:-mnt}") || [[ -n $json ]] || return
    jq -r "$1" <<<"$json"
}

# status_is FILTER [TARGET...]: whether the filter gives true.
status_is() {
    [[ $(status "$@") == true ]]
}

is_healthy() {
    status_is '.state == "healthy"' "$@"
}

# disk DIRECTORY SIZE: a small disk of its own.
disk() {
    mkdir -p "$1"
    mount -t tmpfs -o "size=$2" disk "$1"
}

# loop_disk DIRECTORY SIZE [TYPE [OPTION...]]: a real filesystem, in the file DIRECTORY.img.
loop_disk() {
    mkdir -p "$1"
    truncate -s "$2" "$1.img"
    "mkfs.${3:-ext4}" -q "${@:4}" "$1.img" >/dev/null
    mount -o loop "$1.img" "$1"
}

# noise FILE SIZE
noise() {
    head -c "$2" /dev/urandom >"$1"
}

# sample DIRECTORY [SIZE]: small files, links, an empty file, a sparse one, and one of SIZE.
sample() {
    local i
    mkdir -p "$1"/small/deep
    for i in {1..20}; do noise "$1/small/$i" $((i * i * 97)); done
    noise "$1/large" "${2:-6M}"
    touch "$1/empty"
    truncate -s 3M "$1/sparse"
    echo end >>"$1/sparse"
    ln "$1/small/7" "$1/small/deep/hard"
    ln -s ../../large "$1/small/deep/soft"
}

# checksums DIRECTORY: the names, kinds, modes, link targets and contents below it.
checksums() (
    cd "$1"
    find . -mindepth 1 -printf '%y %m %p %l\n' | sort
    find . -type f -print0 | sort -z | xargs -0r sha1sum
)

# Once `remember` has noted what mnt holds, `unchanged` fails unless it still holds just that.
remember() {
    checksums "${1:-mnt}" >remembered
    [[ -s remembered ]] || fail "there is nothing to remember"
}

unchanged() {
    checksums "${1:-mnt}" >found
    diff remembered found >&2 || fail "the files have changed"
}

# remount ARGUMENT...: unmounts mnt, which empties every cache, and mounts it with these.
remount() {
    mendfs unmount mnt
    mendfs mount mnt "$@"
}

# The process of the one mount in this test.
daemon() {
    pgrep --newest --full '^mendfs mount'
}

crash() {
    local pid
    pid=$(daemon)
    kill -KILL "$pid"
    tail --pid "$pid" --sleep-interval 0.02 --follow /dev/null
}

# raw_bytes DIRECTORY...: the space that these take on their disks, without their ballast.
raw_bytes() {
    du --exclude '*.ballast' --summarize --total --block-size=1 "$@" 2>/dev/null | tail -n 1 | cut -f 1 || true
}

run_tests() {
    local names=("$@") name failed=0
    case ${1-} in
    --inside)
        enter "$3"
        trap 'echo "FAILED at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&2' ERR
        "$2"
        return
        ;;
    --list) compgen -A function test_ && return ;;
    '') mapfile -t names < <(compgen -A function test_) ;;
    esac
    ((EUID == 0)) || fail "the integration tests mount disks, so they need root"
    [[ -x $MENDFS ]] || fail "$MENDFS is missing; run cargo build"
    for name in "${names[@]}"; do run_test "$name" || failed=1; done
    return $failed
}

run_test() {
    local scratch started=$SECONDS code=0
    scratch=$(mktemp -d)
    chmod 755 "$scratch"
    timeout --signal KILL "$TEST_SECONDS" unshare --mount --net --pid --mount-proc --kill-child \
        "$BASH" "$(realpath "$0")" --inside "$1" "$scratch" >"$scratch/log" 2>&1 </dev/null || code=$?
    if ((code == 0)); then
        echo "ok     $(basename "$0") $1 ($((SECONDS - started)) s)"
    else
        echo "FAILED $(basename "$0") $1 (exit code $code)"$'\n'"$(tail -n "${LOG_LINES:-60}" "$scratch/log" | sed 's/^/    /')"
    fi
    rm -rf "$scratch"
    return $code
}

# enter SCRATCH: furnishes the new namespaces.
enter() {
    ip link set lo up
    mount -t tmpfs run /run
    # Any user can run it from here, wherever the checkout is.
    mkdir /run/bin "$1/work"
    touch /run/bin/mendfs
    mount --bind "$MENDFS" /run/bin/mendfs
    export PATH=/run/bin:$PATH XDG_STATE_HOME=/run/state
    cd "$1/work"
}
