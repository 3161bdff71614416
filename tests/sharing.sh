#!/usr/bin/env bash
# What NFS, Samba and containers need of a mount. scripts/test-boot.sh runs the real servers.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"

handle() {
    python3 "$project/tests/programs/handle.py" "$@"
}

refused() {
    exits 1 "$@"
    contains "$output" "not permitted"
}

test_a_handle_lasts_as_long_as_its_file() {
    local file directory old gone
    mendfs mount --create mnt d{1..3}
    mkdir -p mnt/a/b
    echo first | tee mnt/a/b/file >mnt/gone
    mendfs snapshot create mnt past
    file=$(handle get mnt/a/b/file) directory=$(handle get mnt/a/b) gone=$(handle get mnt/gone)
    old=$(handle get mnt/.snapshots/past/a/b)
    rm mnt/gone
    mv mnt/a mnt/moved
    remount d1
    same "$(handle open mnt "$file")" first
    same "$(handle open mnt "$directory")" "$PWD/mnt/moved/b"
    exits 1 handle open mnt "$gone"
    contains "$output" Stale
    same "$(handle open mnt "$(handle get mnt/.snapshots/past/gone)")" first
    mendfs snapshot delete mnt past
    remount d1
    exits 1 handle open mnt "$old"
    contains "$output" Stale
}

test_a_handle_does_not_lead_to_a_later_file_with_its_number() {
    local lost number
    mendfs create d{1..3}
    cp -a d{1..3} "$(mktemp -d copy.XXX)"
    mkdir mnt
    mendfs mount mnt d{1..3}
    echo lost >mnt/file
    lost=$(handle get mnt/file) number=$(stat -c %i mnt/file)
    remount --accept-rollback copy.*/d{1..3}
    echo later >mnt/file
    same "$(stat -c %i mnt/file)" "$number"
    exits 1 handle open mnt "$lost"
    contains "$output" Stale
}

test_a_mount_is_the_upper_layer_of_an_overlay() {
    local layers=lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work
    mendfs mount --create mnt d{1..3}
    mkdir lower merged mnt/{upper,work}
    sample lower 1M
    mount -t overlay -o "$layers" overlay merged
    echo more >>merged/large
    mv merged/small/1 merged/renamed
    rm -r merged/small/deep merged/empty
    mkdir merged/small/deep
    same "$(echo merged/* merged/small/deep/*)" "$(echo merged/{large,renamed,small,sparse} 'merged/small/deep/*')"
    same "$(stat -c '%F %t:%T' mnt/upper/small/1)" "character special file 0:0"
    remember merged
    umount merged
    remount d1
    mount -t overlay -o "$layers" overlay merged
    unchanged merged
}

test_birth_times_are_kept() {
    local born
    mendfs mount --create mnt d{1..3}
    touch mnt/file
    born=$(stat -c %.9W mnt/file)
    [[ ${born%.*} -gt 1600000000 ]] || fail "the birth time is $born"
    echo more >>mnt/file
    mv mnt/file mnt/moved
    remount d1
    same "$(stat -c %.9W mnt/moved)" "$born" "the birth time"
}

test_immutable_and_append_only_files_stay_as_they_are() {
    local name
    mendfs mount --create mnt d{1..3}
    mkdir mnt/{frozen,growing}
    echo first | tee mnt/{fixed,log,plain} mnt/{frozen,growing}/old >/dev/null
    chattr +i mnt/{fixed,frozen}
    chattr +a mnt/{log,growing}
    remount d1
    same "$(lsattr -d mnt/{fixed,growing,plain} | cut -d ' ' -f 1 | tr -d - | xargs)" "i a"
    for name in fixed log; do
        refused dd if=mnt/plain of="mnt/$name" conv=notrunc
        refused truncate -s 1 "mnt/$name"
        refused fallocate --punch-hole --length 2 "mnt/$name"
        refused chmod 600 "mnt/$name"
        refused setfattr -n user.a -v b "mnt/$name"
        refused ln "mnt/$name" mnt/link
        refused mv "mnt/$name" mnt/moved
        refused mv mnt/plain "mnt/$name"
        refused rm -f "mnt/$name"
    done
    refused dd if=mnt/plain of=mnt/fixed conv=notrunc oflag=append
    refused touch mnt/frozen/new
    refused rm mnt/frozen/old
    refused rm mnt/growing/old
    touch mnt/growing/new
    echo second >>mnt/log
    same "$(cat mnt/{fixed,log} | xargs)" "first first second"
    chattr -R -ia mnt
    rm -r mnt/*
}

run_tests "$@"
