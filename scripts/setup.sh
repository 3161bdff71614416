#!/usr/bin/env bash
# Installs what the tests need and this machine lacks: Debian packages, and tools of their own in
# the user's cache. It prints the directory that holds those tools.
#
#   scripts/setup.sh [PACKAGE...]    with these Debian packages too
set -euo pipefail

packages=(acl attr build-essential curl fuse3 git iproute2 jq libacl1-dev nftables procps python3-pip
    rsync shellcheck sqlite3 "$@")
tools=${XDG_CACHE_HOME:-$HOME/.cache}/mendfs/tools

is_installed() {
    [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]
}

install_packages() {
    local missing=() sudo=() package
    for package in "${packages[@]}"; do is_installed "$package" || missing+=("$package"); done
    ((${#missing[@]} > 0)) || return 0
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}"
}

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
    install_packages
    install_linters
    "$(dirname "$0")/s3-server.sh" install
    install_crate pjdfstest 0.2.2
    install_crate fsx 0.3.2
    rm -rf "$tools/build"
} >&2
echo "$tools"
