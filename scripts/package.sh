#!/usr/bin/env bash
# Builds the Debian package, and prints its path.
#
#   scripts/package.sh [BINARY]    by default a release build; DEBFULLNAME and DEBEMAIL name the maintainer
set -euo pipefail
umask 022
binary=${1:+$(realpath "$1")}
cd "$(dirname "$0")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
if [[ -z $binary ]]; then
    cargo build --release --locked
    binary=$target/release/mendfs
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
root=$scratch/debian/mendfs
packaging/install.sh "$binary" "$root"
strip "$root/usr/bin/mendfs"
install -m 644 packaging/debian/copyright "$root/usr/share/doc/mendfs"
install -D packaging/debian/postinst "$root/DEBIAN/postinst"

# dpkg-shlibdeps insists on the control file of a source package.
touch "$scratch/debian/control"
libraries=$(cd "$scratch" && dpkg-shlibdeps -O "$root/usr/bin/mendfs")
version=$("$binary" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
control=$(<packaging/debian/control)
control=${control/@VERSION@/$version}
control=${control/@ARCHITECTURE@/$architecture}
control=${control/@MAINTAINER@/"${DEBFULLNAME:-The mendfs authors} <${DEBEMAIL:-root@localhost}>"}
control=${control/@SIZE@/$(du -sk "$root" | cut -f 1)}
echo "${control/@LIBRARIES@/${libraries#*=}}" >"$root/DEBIAN/control"
(cd "$root" && find usr -type f -exec md5sum {} + >DEBIAN/md5sums)

package=$target/debian/mendfs_${version}_$architecture.deb
mkdir -p "$target/debian"
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >&2
echo "$package"
