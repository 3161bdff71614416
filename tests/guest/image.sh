#!/usr/bin/env bash
# Builds a small Debian guest unless the user's cache has it, and prints the directory that holds
# its kernel, initrd and root disk. It is of this machine's release, so that the package fits it.
set -euo pipefail
cd "$(dirname "$0")"

readonly PACKAGES=(
    systemd-sysv udev dbus kmod mount e2fsprogs procps linux-image-cloud-amd64 tiny-initramfs
    fuse3 jq python3 nfs-kernel-server samba samba-vfs-modules smbclient
)

release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
recipe=$(cat image.sh agent.service | sha1sum)
image=${XDG_CACHE_HOME:-$HOME/.cache}/mendfs/guest-$release-${recipe::12}

build() {
    ../tools/packages.sh mmdebstrap e2fsprogs
    mkdir -p "${image%/*}"
    draft=$(mktemp -d "$image.XXXXXX")
    trap 'rm -rf --one-file-system "$draft"' EXIT
    local root=$draft/root
    # In namespaces, so that neither a mount nor a service of the guest can stay behind.
    unshare --mount --pid --mount-proc --kill-child \
        mmdebstrap --variant=essential --include="${PACKAGES[*]}" \
        --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
        --essential-hook="mkdir -p '$root/etc/tiny-initramfs'" \
        --essential-hook="echo AUTO_MODULES=no >'$root/etc/tiny-initramfs/tiny-initramfs.conf'" \
        "$release" "$root"

    # The initrd of the kernel's package would be one for this machine's disks.
    chroot "$root" mktirfs -o /initrd -m no -M no --include-modules=virtio_pci,virtio_blk,virtio_console \
        "$(basename "$root"/lib/modules/*)"
    echo guest >"$root/etc/hostname"
    echo "127.0.0.1 localhost guest" >"$root/etc/hosts"
    : >"$root/etc/resolv.conf"
    cp agent.service "$root/etc/systemd/system"
    systemctl --root "$root" enable agent
    # Emulation makes each of these cost seconds at every boot.
    systemctl --root "$root" disable smbd nmbd samba-ad-dc nfs-server
    systemctl --root "$root" mask getty.target timers.target e2scrub_reap.service systemd-logind.service

    mkdir "$draft/done"
    mv "$root"/boot/vmlinuz-* "$draft/done/kernel"
    mv "$root/initrd" "$draft/done"
    mkfs.ext4 -q -d "$root" "$draft/done/root" 2G
    mv --no-target-directory "$draft/done" "$image"
}

[[ -d $image ]] || build >&2
echo "$image"
