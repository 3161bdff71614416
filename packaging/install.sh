#!/usr/bin/env bash
# Puts mendfs below ROOT, with its mount helpers, systemd units, man pages, completions and alert rules.
#
#   packaging/install.sh BINARY ROOT    ROOT is / to install on this machine
set -euo pipefail
(($# == 2)) || { echo "usage: $0 BINARY ROOT" >&2 && exit 2; }
binary=$(realpath "$1") root=${2%/} project=$(realpath "$(dirname "$0")/..")
umask 022

install -D "$binary" "$root/usr/bin/mendfs"
# mount(8) looks in /sbin, which is /usr/sbin on every current distribution.
mkdir -p "$root/usr/sbin"
for helper in mount.mendfs mount.fuse.mendfs umount.fuse.mendfs; do
    ln -sf ../bin/mendfs "$root/usr/sbin/$helper"
done
install -D -m 644 -t "$root/usr/lib/systemd/system" "$project"/packaging/systemd/*.service
mkdir -p "$root/etc/mendfs"

share=$root/usr/share
"$binary" man-pages "$share/man"
gzip -9nf "$share"/man/man1/mendfs*.1 "$share"/man/man8/mount.mendfs.8
install -D -m 644 -t "$share/doc/mendfs" "$project/README.md"
install -D -m 644 -t "$share/doc/mendfs/docs" "$project"/docs/*.*
install -D -m 644 -t "$share/mendfs/prometheus" "$project/packaging/prometheus/alerts.yml"

# completions SHELL FILE
completions() {
    mkdir -p "$(dirname "$2")"
    "$binary" completions "$1" >"$2"
}
completions bash "$share/bash-completion/completions/mendfs"
completions zsh "$share/zsh/vendor-completions/_mendfs"
completions fish "$share/fish/vendor_completions.d/mendfs.fish"
