#!/usr/bin/env bash
# Installs mendfs in each of three ways, outside the checkout, and runs the main job with it: by
# `cargo install` from the packaged crate and from a git URL, and from the Debian package.
# It installs what is committed, needs root, and changes nothing but cargo's caches.
#
#   scripts/test-install.sh [--debug]    builds share CARGO_TARGET_DIR; --debug makes them quicker
set -euo pipefail
cd "$(dirname "$0")/.."
readonly MAIN_JOB=(tests/repair.sh test_directories_deleted_in_use_grow_back_and_then_carry_the_data)

# In a mount namespace, where dpkg changes only throwaway layers over the system.
if [[ ${1-} == --inside ]]; then
    # shellcheck source=tests/lib/machine.sh
    source tests/lib/machine.sh
    mount -t tmpfs run /run
    for directory in /etc /usr /var; do overlay $directory; done
    dpkg --install "$2"
    MENDFS=/usr/bin/mendfs "${MAIN_JOB[@]}"
    mendfs create /run/d{1..6}
    mkdir /run/mnt
    mount -t mendfs /run/d1,/run/d2 /run/mnt
    umount /run/mnt
    dpkg --verify mendfs
    dpkg --purge mendfs
    [[ ! -e /usr/bin/mendfs && ! -L /usr/sbin/mount.mendfs ]]
    exit
fi

[[ $* == "" || $* == --debug ]] || { echo "usage: $0 [--debug]" >&2 && exit 2; }
((EUID == 0)) || { echo "$0 mounts filesystems, so it needs root" >&2 && exit 1; }
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export CARGO_TARGET_DIR
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
git clone --quiet . "$scratch/clone"

echo "== From the packaged crate"
(cd "$scratch/clone" && cargo package --locked --no-verify --target-dir "$scratch/packaged")
tar -xf "$scratch"/packaged/package/mendfs-*.crate -C "$scratch"
(cd "$scratch" && cargo install --locked "$@" --root from-crate --path mendfs-*)
MENDFS=$scratch/from-crate/bin/mendfs "${MAIN_JOB[@]}"

echo "== From a git URL"
(cd "$scratch" && cargo install --locked "$@" --root from-git --git "file://$scratch/clone" mendfs)
MENDFS=$scratch/from-git/bin/mendfs "${MAIN_JOB[@]}"

echo "== From the Debian package"
package=$(CARGO_TARGET_DIR=$scratch "$scratch/clone/scripts/package.sh" "$scratch/from-git/bin/mendfs")
unshare --mount --pid --mount-proc --kill-child scripts/test-install.sh --inside "$package"

echo "== All three work"
