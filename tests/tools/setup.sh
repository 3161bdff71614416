#!/usr/bin/env bash
# Installs what the tests need and this machine lacks: Debian packages, and tools of their own in
# the user's cache. It prints the directory that holds those tools.
set -euo pipefail
cd "$(dirname "$0")"

tools=${XDG_CACHE_HOME:-$HOME/.cache}/mendfs/tools

# Without optimisation they build in half the time, and they mostly wait for the filesystem.
install_crate() {
    [[ -x $tools/bin/$1 ]] || cargo install --quiet --locked --debug --config profile.dev.debug=false \
        --root "$tools" --target-dir "$tools/build" --version "$2" "$1"
}

install_linters() {
    [[ -x $tools/python/bin/mypy ]] || PIP_ROOT_USER_ACTION=ignore python3 -m pip install --quiet \
        --disable-pip-version-check --target "$tools/python" "ruff==0.17.8" "mypy==2.5.0"
}

{
    ./packages.sh acl attr bindfs btrfs-progs build-essential curl e2fsprogs faketime fdisk fuse3 git \
        iproute2 jq libacl1-dev libfuse3-dev man-db nftables pkg-config procps python3-pip rsync \
        shellcheck sqlite3 strace systemd xfsprogs
    install_linters
    ./s3-server.sh install
    install_crate pjdfstest 0.2.2
    install_crate fsx 0.3.2
    rm -rf "$tools/build"
} >&2
echo "$tools"
