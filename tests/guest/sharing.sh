# shellcheck shell=bash
# The part of guest.sh that shares its volumes over loopback, set up as in docs/sharing.md.
# shellcheck disable=SC2154 # tests/lib.sh sets project and output.

# Which volume each client mounts, and by which version of NFS.
readonly CLIENTS=(pool-3 pool-4 vault-3 vault-4)
# Leaves come first: once a directory has been opened, the server knows its ancestors.
readonly KEPT=(kept/a/b/file moved .snapshots/kept/kept/a/b/file .snapshots/kept/deleted
    kept/a/b .snapshots/kept/kept/a/b .snapshots/kept)
readonly GONE=(deleted replaced removed .snapshots/dropped/kept/a/b/file .snapshots/dropped/kept/a/b)
readonly SNAPSHOT=daily-2027-01-31-000001

share_by_nfs() {
    cat >/etc/exports <<END
/srv/pool   127.0.0.1(rw,fsid=101,mountpoint,no_subtree_check,no_root_squash)
/srv/vault  127.0.0.1(rw,fsid=102,mountpoint,no_subtree_check,no_root_squash)
END
    sed -i 's/x-systemd.automount/&,x-systemd.before=nfs-server.service/' /etc/fstab
    # Clients cannot open files for this long after the server has started.
    printf '%s\n' '[nfsd]' grace-time=10 lease-time=10 >/etc/nfs.conf.d/quick.conf
    systemctl daemon-reload
    enable_now nfs-server
}

# With new mounts, the client has nothing cached and must ask the server.
mount_clients() {
    local client
    for client in "${CLIENTS[@]}"; do
        mount --mkdir -t nfs -o "vers=${client#*-},nolock,soft,retry=0,rsize=16384" "127.0.0.1:/srv/${client%-*}" "/mnt/$client"
    done
}

unmount_clients() {
    umount "${CLIENTS[@]/#//mnt/}"
}

nfs_works() {
    local client served
    mount_clients
    for client in pool-3 vault-4; do
        served=/srv/${client%-*}
        checksums "/mnt/$client/files" | diff "${client%-*}.sums" -
        cp --archive "/mnt/$client/files" "/mnt/$client/copy"
        checksums "$served/copy" | diff "${client%-*}.sums" -
        # More names than one reply holds, so the listing has to go on from an offset.
        mkdir "$served/many"
        (cd "$served/many" && touch "$(printf %0200d 0)"{1..150})
        same "$(cd "/mnt/$client/many" && echo *)" "$(cd "$served/many" && echo *)" "the listing"
        mv "/mnt/$client/copy" "/mnt/$client/renamed"
        rm -r "/mnt/$client/renamed"
        [[ ! -e $served/copy && ! -e $served/renamed ]] || fail "$client has left its copy"
    done
    unmount_clients
}

# handles save|check: through each client.
handles() {
    "$project/tests/guest/handles.py" "$1" "${CLIENTS[@]/#//mnt/}" --valid "${KEPT[@]}" --stale "${GONE[@]}"
}

# To open a directory by its handle, the client looks for each ancestor in a listing, unless it has
# that one cached. No listing has .snapshots, so it is held open, as a client that had entered it would.
with_snapshots_open() (
    local client descriptor
    for client in "${CLIENTS[@]}"; do
        # shellcheck disable=SC2034 # The end of the subshell closes it.
        exec {descriptor}<"/mnt/$client/.snapshots"
    done
    "$@"
)

# check_handles_without_caches [PATH...]: the server has cached only these.
check_handles_without_caches() {
    # The server holds files open for a while, which would keep their inodes in the cache.
    exportfs -f
    echo 2 >/proc/sys/vm/drop_caches
    (($# == 0)) || stat "$@" >/dev/null
    handles check
}

# handles_hold [CHECK...]
handles_hold() {
    mount_clients
    (($# > 0)) || set -- handles check
    with_snapshots_open "$@"
    unmount_clients
}

handles_outlast_caches() {
    local volume name
    for volume in "${VOLUMES[@]/#//srv/}"; do
        mkdir -p "$volume"/{kept/a/b,removed}
        for name in kept/a/b/file moved deleted replaced; do noise "$volume/$name" 100K; done
        mendfs snapshot create "$volume" kept
        mendfs snapshot create "$volume" dropped
    done
    mount_clients
    handles save
    exits 1 touch /mnt/pool-{3,4}/.snapshots/kept/new
    same "$(grep -c 'Read-only file system' <<<"$output")" 2 "the count of refusals"
    unmount_clients
    for volume in "${VOLUMES[@]/#//srv/}"; do
        mv "$volume/moved" "$volume/kept"
        rm -r "$volume"/{deleted,replaced,removed}
        noise "$volume/replaced" 100K
        mendfs snapshot delete "$volume" dropped
        sync "$volume"
    done
    handles_hold check_handles_without_caches /srv/{pool,vault}/.snapshots
}

handles_outlast_remounts() {
    systemctl stop nfs-server srv-pool.mount
    exits 1 findmnt --types fuse.mendfs /srv/pool
    systemctl start nfs-server
    handles_hold check_handles_without_caches /srv/{pool,vault}/.snapshots
    # Here the server runs on, and has the old mount in its cache.
    systemctl restart mendfs-mount@vault
    handles_hold
}

share_by_samba() {
    local volume
    useradd alice
    printf '%s\n' secret secret | smbpasswd -s -a alice
    printf '%s\n' '[global]' 'interfaces = lo' 'bind interfaces only = yes' 'disable spoolss = yes' \
        'load printers = no' >/etc/samba/smb.conf
    for volume in "${VOLUMES[@]}"; do
        install -d -o alice "/srv/$volume/alice"
        cat <<END
[$volume]
path = /srv/$volume
read only = no
root preexec = mountpoint -q /srv/$volume
root preexec close = yes
vfs objects = shadow_copy2
shadow:snapdir = .snapshots
shadow:format = daily-%Y-%m-%d-%H%M%S
END
    done >>/etc/samba/smb.conf
    enable_now smbd
}

# smb VOLUME COMMANDS: its exit code tells only of the last command, so errors are looked for.
smb() {
    exits 0 smbclient "//127.0.0.1/$1" --user alice%secret --command "$2"
    [[ $output != *NT_STATUS* ]] || fail "$output"
}

samba_works() {
    local volume served
    noise first 3M
    noise second 100K
    for volume in "${VOLUMES[@]}"; do
        served=/srv/$volume/alice
        smb "$volume" 'cd alice; mkdir Grüße; put first draft; rename draft Grüße/File; put second doomed'
        cmp first "$served/Grüße/File"
        same "$(stat --format %U "$served/Grüße/File")" alice "the owner"
        mendfs snapshot create "/srv/$volume" "$SNAPSHOT"
        rm -f got old
        smb "$volume" 'cd alice; del doomed; put second Grüße/File; get GRÜßE/file got; setmode Grüße/File +h'
        cmp second got
        [[ ! -e $served/doomed ]] || fail "the deleted file is there"
        smb "$volume" 'allinfo alice/Grüße/File; get @GMT-2027.01.31-00.00.01/alice/Grüße/File old'
        contains "$output" "attributes: HA" @GMT-2027.01.31-00.00.01
        cmp first old
        exits 1 smbclient "//127.0.0.1/$volume" --user alice%secret --command 'put second files/large'
        contains "$output" NT_STATUS_ACCESS_DENIED
        sync "/srv/$volume"
    done
    systemctl stop mendfs-mount@vault
    exits 1 smbclient //127.0.0.1/vault --user alice%secret --command ls
    contains "$output" "tree connect failed"
    systemctl start mendfs-mount@vault
    shares_are_back
}

# Whatever the steps so far have shared works, with nobody's help.
shares_are_back() {
    local volume
    if systemctl --quiet is-enabled nfs-server; then handles_hold; fi
    systemctl --quiet is-enabled smbd || return 0
    for volume in "${VOLUMES[@]}"; do
        rm -f got
        smb "$volume" 'get files/large got'
        cmp got "/srv/$volume/files/large"
    done
}
