#!/usr/bin/env bash
# Boots a Debian guest in qemu with the package and six disks, and checks its volumes through
# reboots, disks that are missing or late, a power cut, NFS and Samba. It needs root, to build the
# guest's image once, and qemu-system-x86. The guest has no network.
#
#   scripts/test-boot.sh [STEP...]    by default: nfs samba crash reboot power missing late
#
# The step `shell` runs each line of its input in the guest. MENDFS names a binary or a package to
# test in place of a release build. While the file that PAUSE_FILE names exists, no step starts.
set -euo pipefail
ready=${MENDFS:+$(realpath "$MENDFS")}
cd "$(dirname "$0")/.."

readonly STEPS=(nfs samba crash reboot power missing late)
# A guest that is silent for this long has hung.
readonly SILENCE_SECONDS=900
# A power cut ends only qemu, and the host's cache outlasts that, so nothing needs flushing there.
readonly DRIVE=if=none,format=raw,cache=unsafe
readonly SYNCED_WRITES=20
readonly KERNEL_OPTIONS=(
    root=/dev/vda rw console=ttyS0 quiet panic=-1 systemd.show_status=1
    # For speed. With random addresses, qemu translates the libraries anew for each process.
    norandmaps mitigations=off systemd.mask={nfs-blkmap,systemd-binfmt,systemd-pstore}.service
)

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

announce() {
    while [[ -e ${PAUSE_FILE-} ]]; do sleep 5; done
    printf '\n== %s (at %d s)\n' "$1" "$SECONDS"
}

# The scripts and the package, as the guest's second disk.
pack() {
    local package=$ready
    [[ $package == *.deb ]] || package=$(scripts/package.sh ${ready:+"$ready"})
    cp "$package" "$scratch/mendfs.deb"
    tar --create --file "$scratch/payload" tests/guest tests/lib.sh --directory "$scratch" mendfs.deb
}

disk_device() {
    echo "virtio-blk-pci,drive=disk$1,serial=disk$1"
}

# boot [ABSENT]: starts the guest, without the disk of that number.
boot() {
    local disk disks=()
    for disk in {1..6}; do
        disks+=(-drive "id=disk$disk,$DRIVE,file=$scratch/disk$disk")
        [[ $disk == "${1-}" ]] || disks+=(-device "$(disk_device "$disk")")
    done
    rm -f "$scratch"/{agent,monitor}.{in,out}
    mkfifo "$scratch"/{agent,monitor}.{in,out}
    # Opened both ways, so that neither side waits for the other.
    exec {commands}<>"$scratch/agent.in" {answers}<>"$scratch/agent.out"
    nice -n 5 setpriv --pdeathsig KILL qemu-system-x86_64 -nodefaults -display none -no-reboot -nic none \
        -accel tcg -cpu Westmere -smp 1 -m 1G -kernel "$image/kernel" -initrd "$image/initrd" \
        -append "${KERNEL_OPTIONS[*]}" \
        -serial "file:$scratch/console" -monitor "pipe:$scratch/monitor" -device virtio-rng-pci \
        -chardev "pipe,id=agent,path=$scratch/agent" -device virtio-serial -device virtserialport,chardev=agent,nr=1 \
        -drive "id=root,$DRIVE,file=$scratch/root" -device virtio-blk-pci,drive=root \
        -drive "id=payload,$DRIVE,readonly=on,file=$scratch/payload" -device virtio-blk-pci,drive=payload \
        "${disks[@]}" </dev/null &
    qemu=$!
    await "@done 0"
}

plug_in() {
    echo "device_add $(disk_device "$1")" >"$scratch/monitor.in"
}

# await LAST: shows what the guest says, up to that line.
await() {
    local line piece deadline=$((SECONDS + SILENCE_SECONDS))
    while true; do
        if IFS= read -r -t 2 -u "$answers" piece; then
            line+=$piece
            [[ $line != *"$1" ]] || return 0
            [[ $line != *"@done "* ]] || return 1
            echo "    $line"
            line='' deadline=$((SECONDS + SILENCE_SECONDS))
        else
            line+=$piece
            [[ -d /proc/$qemu ]] || fail "the guest has stopped"
            ((SECONDS < deadline)) || fail "the guest hangs"
        fi
    done
}

# ask COMMAND...: runs a function of tests/guest/guest.sh.
ask() {
    echo "$*" >&"$commands"
    await "@done 0"
}

guest() {
    ask "$@" && return
    ask report || true
    fail "$*"
}

cut_power() {
    kill -KILL "$qemu"
    wait "$qemu" 2>/dev/null || true
    qemu=
}

# shut_down reboot|poweroff: qemu exits on both. What was written just before must be saved.
shut_down() {
    local from
    guest write_unsynced
    from=$(stat --format %s "$scratch/console")
    echo "systemctl $1" >&"$commands"
    timeout "$SILENCE_SECONDS" tail --pid "$qemu" --follow /dev/null || fail "the guest does not shut down"
    wait "$qemu"
    qemu=
    tail --bytes "+$from" "$scratch/console" >"$scratch/shutdown"
    grep --quiet --text 'reboot: ' "$scratch/shutdown" || fail "the guest has crashed"
    ! grep --text -E 'FAILED|ordering cycle|Waiting for process' "$scratch/shutdown" || fail "the shutdown was not clean"
}

step_nfs() {
    guest share_by_nfs
    guest nfs_works
    guest handles_outlast_caches
    guest handles_outlast_remounts
}

step_samba() {
    guest share_by_samba
    guest samba_works
}

step_crash() {
    guest unit_outlives_its_daemon
}

step_reboot() {
    shut_down reboot
    boot
    guest booted_whole
}

step_power() {
    guest mount_at_boot
    echo write_synced >&"$commands"
    await "synced $SYNCED_WRITES" >/dev/null || fail "the synced writes have ended"
    cut_power
    # The last writes before the cut are those most at risk.
    local line synced=$SYNCED_WRITES
    while read -r -t 1 -u "$answers" line; do synced=${line#synced }; done
    boot
    guest booted_after_cut "$synced"
}

step_missing() {
    guest wait_for_disk 1 10s
    shut_down poweroff
    boot 1
    guest booted_without 1
    plug_in 1
    guest rejoins_once_mounted 1
    guest wait_for_disk 1 10min
}

step_late() {
    shut_down poweroff
    boot 2
    guest volumes_wait_for 2
    plug_in 2
    guest booted_whole
}

step_shell() {
    local line
    while read -r line; do ask "$line" || echo "That failed."; done
}

clean_up() {
    local code=$?
    [[ -z $qemu ]] || cut_power
    ((code == 0)) || [[ ! -e $scratch/console ]] || tail -n 60 "$scratch/console" >&2
    rm -rf "$scratch"
}

(($# > 0)) || set -- "${STEPS[@]}"
for step in "$@"; do
    declare -F "step_$step" >/dev/null || { echo "usage: $0 [STEP...], of: ${STEPS[*]} shell" >&2 && exit 2; }
done
((EUID == 0)) || fail "building the guest needs root"
command -v qemu-system-x86_64 >/dev/null || fail "qemu is missing; install qemu-system-x86"
scratch=$(mktemp -d) qemu=
trap clean_up EXIT

announce "Image and package"
image=$(nice tests/guest/image.sh)
pack
cp --sparse=always "$image/root" "$scratch"
for disk in {1..6}; do mkfs.ext4 -q -L "disk$disk" "$scratch/disk$disk" 512M >/dev/null; done

announce "Install"
boot
guest set_up
for step in "$@"; do
    announce "$step"
    "step_$step"
done
shut_down poweroff
announce "All passed"
