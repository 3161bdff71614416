#!/usr/bin/env bash
# Checks the alert rules, and runs their tests. If promtool is missing, it is taken out of Debian's
# package into the user's cache, since installing the package would bring a whole server.
set -euo pipefail
cd "$(dirname "$0")/../packaging/prometheus"

tools=${XDG_CACHE_HOME:-$HOME/.cache}/mendfs/tools/bin
PATH=$PATH:$tools

# Newer releases of Debian give it a package of its own, whose name sorts last.
download() {
    apt-get download -qq '^(promtool|prometheus)$'
}

fetch() (
    mkdir -p "$tools"
    scratch=$(mktemp -d "$tools/.promtool.XXXXXX")
    trap 'rm -rf "$scratch"' EXIT
    cd "$scratch"
    if ! download; then
        sudo=()
        ((EUID == 0)) || sudo=(sudo)
        "${sudo[@]}" apt-get update -qq
        download
    fi
    packages=(./*.deb)
    dpkg-deb --fsys-tarfile "${packages[-1]}" | tar -x ./usr/bin/promtool
    mv usr/bin/promtool "$tools"
)

command -v promtool >/dev/null || fetch
promtool check rules --lint-fatal alerts.yml
promtool test rules alerts.test.yml
