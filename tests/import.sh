#!/usr/bin/env bash
# `mendfs import`: from full disks to a volume on the same disks.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/disks.sh
source "$(dirname "$0")/lib/disks.sh"

# A volume whose members share one disk with the sources a and b.
volume() {
    disk disk 200M
    mkdir disk/{a,b}
    ln -s disk/{a,b} .
    mendfs mount --create mnt disk/m{1..3} "$@"
}

# attributes DIRECTORY: all that a copy should keep.
attributes() (
    checksums "$1"
    cd "$1"
    find . -printf '%p %y %m %U:%G %T@\n' -not -type d -printf '%p has %n names\n' | sort
    find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match - --encoding hex
)

# names DIRECTORY...: all that is below them, on one line.
names() {
    find -H "$@" -mindepth 1 -printf '%P\n' | sort | paste -sd ' '
}

# tampered CALL:WHAT ARGUMENT...: an import, with strace's `inject` for one of its system calls.
# Its first fsync comes before any copy, the second after the first drafts, and the third after their names.
tampered() {
    strace -o trace -e "trace=${1%%:*}" -e "inject=$1" mendfs import "${@:2}"
}

# paused NUMBER ARGUMENT...: starts an import, which stops after that fsync until `resumed`.
paused() {
    rm -f trace
    tampered "fsync:signal=STOP:when=$1" "${@:2}" >said 2>&1 &
    eventually grep -qs 'stopped by SIGSTOP' trace
}

# resumed CODE
resumed() {
    local code=0
    kill -CONT "$(pgrep --full '^mendfs import')"
    wait $! || code=$?
    output=$(<said)
    same $code "$1" "the exit code after '$output'"
}

test_everything_comes_along() {
    volume -o dev
    sample a 1100K
    mkfifo a/pipe
    mknod a/device c 259 70000
    truncate -s 1T disk/huge
    echo middle | dd of=disk/huge bs=1G seek=500 conv=notrunc status=none
    chown -h daemon:nogroup a/small/{1,deep/soft} a/.
    chmod 6751 a/small/1
    setfattr --name user.colour --value blue a/small/1 a/small
    setfattr --name security.capability --value 0x0100000200200000000000000000000000000000 a/small/2
    setfattr --no-dereference --name trusted.link --value soft a/small/deep/soft
    setfacl --modify user:daemon:rw a/small/3
    setfacl --modify default:user:daemon:r a/. a/small
    chmod 500 a/small/deep
    touch --date '1960-01-01 00:00:00.123456789' a/small/4
    ln a/small/5 $'a/odd\n\xff'
    attributes a >expected

    mendfs import mnt a
    attributes mnt | diff -a expected -
    attributes a | diff -a expected -
    same "$(stat --format %t:%T mnt/device)" 103:11170
    exits 0 mendfs import --move mnt a
    contains "$output" "already had 28 of them"
    same "$(names a)" ""
    crash
    mendfs mount mnt disk/m{1..3}
    attributes mnt | diff -a expected -

    mv disk/huge b
    mendfs import --move mnt b
    same "$(stat --format %s mnt/huge)" $((1 << 40))
    holds "$(raw_bytes mnt/{huge,sparse}) < 65536"
    same "$(dd if=mnt/huge bs=1 skip=500G count=6 status=none)" middle
}

test_sources_merge_and_lose_nothing() {
    volume
    mkdir {a,b}/both b/file a/directory
    echo first >a/both/film.mkv
    echo other >b/both/film.mkv
    echo third >b/both/film.conflict-1.mkv
    touch --reference a/both/film.mkv b/both/film.mkv
    echo twin | tee {a,b}/twin {a,b}/mode >/dev/null
    chmod 600 b/mode
    touch --date @1000 a/twin a/both
    echo file | tee a/file b/directory b/file/inside a/directory/inside >/dev/null
    echo old >mnt/there
    echo new >a/there

    # The second source is on the fullest disk, and so comes first.
    mv disk/a first
    mkdir disk/a
    exits 0 mendfs import --move mnt first b
    contains "$output" "renamed: b/both/film.mkv is mnt/both/film.conflict-2.mkv"
    same "$(names first b)" ""
    same "$(names mnt)" "both both/film.conflict-1.mkv both/film.conflict-2.mkv both/film.mkv \
directory directory.conflict-1 directory/inside file file.conflict-1 file.conflict-1/inside \
mode mode.conflict-1 there there.conflict-1 twin"
    same "$(cat mnt/both/film{,.conflict-2,.conflict-1}.mkv mnt/there{,.conflict-1} | xargs)" \
        "first other third old new"
    same "$(stat --format %Y mnt/{twin,both} | xargs)" "1000 1000"

    # What the volume has is not copied again, and of twins in one batch only one is.
    echo linked >disk/outside
    ln disk/outside a/one
    ln disk/outside b/two
    echo twin | tee {a,b}/pair >/dev/null
    remember
    exits 0 mendfs import --move mnt a b
    contains "$output" "hard links outside the sources keep 1 file"
    [[ mnt/one -ef mnt/two ]]
    same "$(cat disk/outside mnt/{one,pair} | xargs)" "linked linked twin"
    rm mnt/{one,two,pair}
    unchanged
}

test_full_disks_become_a_volume() {
    local disk file
    disks 16M 16M 16M 20M
    for disk in 1 2 3; do
        mkdir disk$disk/{films,seeds}
        for file in {1..16}; do noise "disk$disk/films/$disk-$file" 600K; done
    done
    # Room comes back only when both names have gone.
    ln disk2/films/* disk2/seeds
    mkdir all
    cp -a disk{1..3}/* all
    mendfs mount --create --parity 1 mnt disk{1..4}/m

    exits 1 mendfs import mnt disk{1..3}
    contains "$output" "not everything will fit"
    noise disk4/parity 17M
    exits 1 mendfs import --move mnt disk{1..3}
    contains "$output" "not everything will fit"
    rm disk4/parity
    exits 0 mendfs import --move --dry-run mnt disk{1..3}
    same "$(names mnt)" ""

    # One disk has no room at all, until its files have moved.
    exits 1 split --bytes 600K /dev/urandom disk1/films/filler
    cp disk1/films/filler* all/films
    remember all
    mendfs import --move mnt disk{1..3}
    mendfs repair mnt
    same "$(echo disk*/*)" "disk1/m disk2/m disk3/m disk4/m"
    survives disk2/m disk{1..4}/m
}

test_a_volume_that_fills_up_keeps_the_rest_in_the_sources() {
    disks 8M 8M 8M
    mendfs mount --create mnt disk{1..3}/m
    mkdir a
    noise a/large 12M
    noise a/small 100K
    sha1sum a/large >sum
    exits 1 mendfs import --move --force mnt a
    contains "$output" "a/large: the volume has no room for it"
    same "$(names mnt)" small
    sha1sum --check sum
}

test_it_goes_on_after_a_power_cut_at_each_step() {
    local step
    volume
    mkdir -p tree/{x,y}
    noise tree/x/one 5K
    noise tree/y/single 5K
    ln tree/x/one tree/y/two
    ln tree/x/one tree/three
    touch --date @1000 tree/{x,y,.}
    attributes tree >expected
    for step in pwrite64:2 linkat:1 fsync:3 unlinkat:2 syncfs:1 lremovexattr:3; do
        find mnt -mindepth 1 -delete
        cp -a tree/. a
        exits 137 tampered "${step%:*}:signal=KILL:when=${step#*:}" --move mnt a
        # After a mere kill, the volume keeps names that were never synced.
        if [[ $step != linkat:* ]]; then
            crash
            mendfs mount mnt disk/m{1..3}
        fi
        mendfs import --move mnt a
        attributes mnt | diff expected - || fail "after $step"
        same "$(names a)" ""
    done
}

test_a_file_that_changes_or_is_open_stays() {
    local sync
    volume
    for sync in 2 3; do
        echo old | tee a/{changed,calm}$sync >/dev/null
        touch --date @1000 a/changed$sync
        paused $sync --move mnt a
        echo new >a/changed$sync
        exits 1 mendfs import mnt b
        contains "$output" "is running"
        resumed 1
        contains "$output" "changed$sync: it changed"
        same "$(names a)" changed$sync
        mendfs import --move mnt a
    done
    exec 3>a/open
    exits 1 mendfs import --move mnt a
    contains "$output" "open for writing"
    echo late >&3
    exec 3>&-

    # A copy that is removed meanwhile is no copy.
    paused 3 --move mnt a
    rm mnt/open
    resumed 1
    mendfs import --move mnt a
    same "$(cat mnt/* | xargs)" "old old new new late"
}

test_no_source_goes_without_a_sound_copy() {
    volume
    noise a/file 1100K
    remember a
    exits 1 tampered pwrite64:retval=1048576:when=1 --move mnt a
    contains "$output" "reads back differently"
    exits 1 tampered fsync:error=EIO:when=2 --move mnt a
    contains "$output" "cannot sync the volume"
    same "$(names mnt)" ""
    exits 1 tampered fsync:error=EIO:when=3 --move mnt a
    unchanged a

    mendfs unmount mnt
    mount --bind -o ro disk/m3 disk/m3
    mendfs mount mnt disk/m{1..3}
    exits 1 mendfs import --move mnt a
    contains "$output" "cannot lose another member"
    unchanged a
}

test_it_stays_inside_its_sources() {
    local part
    disk top 100M
    mkdir -p top/{lost+found,pool,bound,plain} elsewhere view
    mendfs mount --create top/pool top/m{1..3}
    mendfs create top/second/{1,2}
    disk top/other 1M
    touch top/{other,plain}/file elsewhere/file
    mount --bind elsewhere top/bound
    ln -s "$PWD/elsewhere" top/link

    exits 2 mendfs import top/pool top top/plain/..
    exits 2 mendfs import top/pool top/pool
    exits 2 mendfs import top/pool top/m1/mendfs-*
    exits 1 mendfs import top/pool missing
    exits 1 mendfs import top elsewhere
    exits 0 mendfs import --move top/pool top
    contains "$output" "top/m1, which is a member" "top/pool, which is the volume" \
        "top/other, which is another filesystem" "top/bound, which is another filesystem"
    same "$(names top/pool)" "link plain plain/file second second/1 second/2"
    ls top/{other,bound}/file top/second/1/*/label
    is_healthy top/pool

    bindfs top/pool view
    exits 1 mendfs import --move top/pool view
    contains "$output" "shows the volume's own files"
    ls top/pool/plain/file

    mkdir -p outer/{plain,pool}
    for part in plain pool; do
        umount view
        mount --bind "top/pool/${part%pool}" outer/$part
        bindfs outer view
        exits 1 mendfs import --move top/pool view
        contains "$output" "view/$part shows the volume's own files"
        same "$(names top/pool)" "link plain plain/file second second/1 second/2"
        umount --lazy outer/$part
    done
    mount --bind top/m1/mendfs-* outer
    exits 2 mendfs import --move top/pool outer
    contains "$output" "inside a member"
}

test_a_view_that_caches_its_names_costs_no_file() {
    volume
    sample mnt 1M
    remember
    mkdir view
    bindfs -o negative_timeout=3600 mnt view
    local directory staging
    staging=.mendfs-import-$(status .volume)
    for directory in view view/small view/small/deep; do
        exits 2 ls "$directory/$staging"{,.probe}
    done
    exits 1 mendfs import --move mnt view
    contains "$output" "its source shows the volume's own files"
    unchanged

    # As after a kill before the file was put back.
    mkdir "mnt/$staging"
    mv mnt/large "mnt/$staging/spare"
    exits 1 mendfs import mnt a
    contains "$output" "$staging/spare"
    test -s "mnt/$staging/spare"
}

test_the_passphrase_stays_outside_the_volume() {
    mkdir a
    echo secret | tee a/key >a/file
    mendfs mount --create --encrypt --passphrase-file a/key mnt m{1..3}
    exits 0 mendfs import --move mnt a
    contains "$output" "a/key, which is the volume's passphrase"
    same "$(names a) $(names mnt)" "key file"
}

test_links_that_come_late_or_meet_a_twin_are_not_lost() {
    volume
    echo twin | tee {a,b}/x >/dev/null
    ln a/x a/z
    ln b/x b/y
    mendfs import --move mnt a b
    same "$(stat --format %h mnt/{x,y,z} | xargs)" "3 3 3"

    echo late >a/late
    tampered mkdirat:signal=STOP:when=1 mnt a >said 2>&1 &
    eventually grep -qs 'stopped by SIGSTOP' trace
    ln a/late disk/outside
    resumed 1
    contains "$output" "run it again"
    mendfs import mnt a
    cmp {a,mnt}/late
}

run_tests "$@"
