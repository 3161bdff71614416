#!/usr/bin/env bash
# The guest's half of scripts/test-boot.sh, which calls these functions by name.
#
# The six disks hold two volumes. /srv/pool is in fstab. /srv/vault is encrypted and mounted by the
# unit, and reaches its last member through a shard server.
export MENDFS=/usr/bin/mendfs TEST_SECONDS=600
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/../../tests/lib.sh"
# shellcheck source=tests/guest/sharing.sh
source "$project/tests/guest/sharing.sh"

readonly VOLUMES=(pool vault)

# Runs each line from the host, and answers with its output and its exit code.
serve() {
    local line port
    until port=$(compgen -G '/dev/vport*p1'); do sleep 1; done
    exec <>"$port" >&0 2>&0
    mkdir -p /var/lib/test
    cd /var/lib/test
    echo "@done 0"
    while read -r line; do
        set +e
        (
            set -e
            trap 'echo "FAILED at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND"' ERR
            eval "$line"
        ) </dev/null
        echo "@done $?"
    done
}

report() {
    local volume
    journalctl --boot --no-pager --output short-monotonic --lines 120 || true
    for volume in "${VOLUMES[@]}"; do mendfs status "/srv/$volume" || true; done
}

# As `systemctl enable --now`, without the reloads, which take minutes under emulation.
enable_now() {
    SYSTEMCTL_SKIP_SYSV=1 systemctl enable --quiet --no-reload "$1"
    systemctl start "$1"
}

set_up() {
    local disk volume
    systemctl is-system-running --wait
    # On a busy host, the guest can take longer to find its disks than systemd waits by default.
    for disk in {1..6}; do
        mkdir "/disk$disk"
        echo "LABEL=disk$disk /disk$disk ext4 nofail,x-systemd.before=local-fs.target,x-systemd.device-timeout=10min 0 0"
    done >/etc/fstab
    echo /disk1/pool,/disk2/pool,/disk3/pool /srv/pool mendfs \
        allow_other,nofail,_netdev,x-systemd.automount,x-systemd.after=local-fs.target 0 0 >>/etc/fstab

    # This also has systemd read fstab again.
    dpkg --install "$project/mendfs.deb"

    local members=(/disk{1..5}/vault mend://127.0.0.1:7400)
    local secrets=(MENDFS_KEY_FILE=/etc/mendfs/key MENDFS_PASSPHRASE_FILE=/etc/mendfs/passphrase)
    mendfs keygen /etc/mendfs/key
    (umask 077 && echo "correct horse" >/etc/mendfs/passphrase)
    printf '%s\n' LISTEN=127.0.0.1:7400 DIRECTORY=/disk6/served >/etc/mendfs/serve-disk6.conf
    printf '%s\n' MOUNTPOINT=/srv/vault "MEMBERS=${members[*]}" "OPTIONS=-o allow_other" "${secrets[@]}" \
        >/etc/mendfs/mount-vault.conf

    mkdir /srv/{pool,vault}
    systemctl start disk{1..6}.mount srv-pool.automount
    enable_now mendfs-serve@disk6
    mendfs create /disk{1..6}/pool
    env "${secrets[@]}" mendfs create --encrypt "${members[@]}"
    enable_now mendfs-mount@vault
    for volume in "${VOLUMES[@]}"; do
        sample "/srv/$volume/files" 3M
        sync "/srv/$volume"
    done
    remember_all
}

remember_all() {
    local volume
    for volume in "${VOLUMES[@]}"; do checksums "/srv/$volume/files" >"$volume.sums"; done
    sync ./*.sums
}

all_unchanged() {
    local volume
    for volume in "${VOLUMES[@]}"; do
        checksums "/srv/$volume/files" | diff "$volume.sums" - || fail "the files of $volume have changed"
    done
}

# Leaves the saving to the shutdown. A program still has each file open, as a service would.
write_unsynced() {
    local volume
    for volume in "${VOLUMES[@]}"; do noise "/srv/$volume/files/unsynced" 300K; done
    remember_all
    for volume in "${VOLUMES[@]}"; do
        systemd-run --quiet --property "RequiresMountsFor=/srv/$volume" \
            --property "StandardInput=file:/srv/$volume/files/unsynced" sleep infinity
    done
}

write_synced() {
    "$project/tests/guest/synced.py" write "${VOLUMES[@]/#//srv/}"
}

# The boot has ended, and everything came up at the first try.
booted() {
    local state
    state=$(systemctl is-system-running --wait) || true
    all_unchanged
    same "$state" running "the state of the system"
    same "$(systemctl show --value --property NRestarts mendfs-mount@vault mendfs-serve@disk6 | xargs)" "0 0" \
        "the count of restarts"
    exits 1 journalctl --boot --quiet --grep 'ordering cycle'
    shares_are_back
}

whole() {
    local volume
    for volume in "${VOLUMES[@]}"; do
        eventually status_is '.state == "healthy" and all(.members[]; .state == "online")' "/srv/$volume"
    done
}

booted_whole() {
    booted
    whole
}

# booted_after_cut COUNT: that many rounds of writes were acknowledged.
booted_after_cut() {
    local volume
    booted
    "$project/tests/guest/synced.py" check --rounds "$1" "${VOLUMES[@]/#//srv/}"
    whole
    for volume in "${VOLUMES[@]}"; do mendfs scrub "/srv/$volume"; done
}

# From the next boot on, /srv/pool does not wait for its first access. That is the guide's line.
mount_at_boot() {
    sed -i 's/x-systemd.automount,//' /etc/fstab
    sync /etc/fstab /etc
}

# wait_for_disk DISK TIME: at the boots to come.
wait_for_disk() {
    sed -i "/^LABEL=disk$1 /s/device-timeout=[^ ]*/device-timeout=$2/" /etc/fstab
}

# booted_without DISK: the volumes take writes, and put none below the bare mount point.
booted_without() {
    local volume
    booted
    for volume in "${VOLUMES[@]}"; do
        same "$(status '.members[] | select(.state != "online") | .address + " " + .state' "/srv/$volume")" \
            "/disk$1/$volume offline"
        noise "/srv/$volume/files/degraded" 1M
        sync "/srv/$volume"
    done
    remember_all
    same "$(ls -A "/disk$1")" "" "what is in the mount point"
}

# systemd has given up on the disk by now, so somebody has to mount it.
rejoins_once_mounted() {
    udevadm wait --timeout 300 "/dev/disk/by-label/disk$1"
    systemctl start "disk$1.mount"
    whole
    all_unchanged
}

# volumes_wait_for DISK: though all the others are there, and would be enough.
volumes_wait_for() {
    local disk
    for disk in {1..6}; do
        ((disk == $1)) || systemctl start "disk$disk.mount"
    done
    systemctl start --no-block srv-pool.mount
    sleep 15
    exits 32 mountpoint "/disk$1"
    same "$(systemctl show --value --property ActiveState srv-pool.mount mendfs-mount@vault | xargs)" \
        "inactive inactive" "the state of the volumes"
}

unit_outlives_its_daemon() {
    local before
    before=$(systemctl show --value --property NRestarts mendfs-mount@vault)
    systemctl kill --signal KILL mendfs-mount@vault
    eventually has_restarted $((before + 1))
    all_unchanged
    same "$(findmnt --noheadings --output FSTYPE /srv/vault)" fuse.mendfs "what is mounted"
    shares_are_back
}

has_restarted() {
    sleep 1
    [[ $(systemctl show --value --property NRestarts,SubState mendfs-mount@vault | xargs) == "$1 running" ]]
}

if [[ ${1-} == --serve ]]; then serve; fi
