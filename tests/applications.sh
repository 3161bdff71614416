#!/usr/bin/env bash
# Real programs that are hard on a filesystem.
# shellcheck source=tests/lib/shards.sh
source "$(dirname "$0")/lib/shards.sh"

# insert WRITER: one transaction for each row.
insert() {
    {
        echo ".timeout 100000"
        seq -f "INSERT INTO log VALUES ('$1', %g, randomblob(3000));" 200
    } | sqlite3 -bail mnt/db
}

test_two_sqlite_writers_in_wal_mode() {
    small_volume
    same "$(sqlite3 mnt/db 'PRAGMA journal_mode = WAL')" wal
    sqlite3 mnt/db 'CREATE TABLE log (writer, number, data); CREATE INDEX by_data ON log (data)'
    insert first &
    insert second
    wait $!
    crash
    rm -r disks/{2,5}
    mendfs mount mnt disks/{1..6}
    same "$(sqlite3 mnt/db 'PRAGMA integrity_check; SELECT count(*) FROM log' | xargs)" "ok 400"
}

test_a_file_filled_through_a_shared_mapping() {
    small_volume
    noise file 12M
    program mapping file mnt/file
    remount disks/{1..6}
    cmp file mnt/file
}

test_git_and_cargo() {
    export GIT_CONFIG_GLOBAL=/dev/null
    cargo new --quiet --vcs git hello
    cp -r "$project/src" hello/sources
    git -C hello add .
    git -C hello -c user.name=test -c user.email=test@localhost commit --quiet --message "Say hello"
    small_volume
    git clone --quiet --no-local hello mnt/hello
    git -C mnt/hello gc --quiet
    env --chdir mnt/hello --unset CARGO_TARGET_DIR cargo build --quiet --offline
    remount disks/{1..6}
    git -C mnt/hello fsck --strict
    git -C mnt/hello diff --exit-code HEAD
    same "$(mnt/hello/target/debug/hello)" "Hello, world!"
    exits 0 env --chdir mnt/hello --unset CARGO_TARGET_DIR cargo build --verbose --offline
    contains "$output" "Fresh hello"
}

test_a_second_rsync_changes_nothing() {
    local i
    sample tree
    for i in {1..20}; do cp -al tree/small "tree/links-$i"; done
    mkfifo tree/pipe
    mknod tree/device c 1 3
    chown daemon:nogroup tree/small/3
    chmod 6750 tree/small/3
    setfattr --name user.colour --value blue tree/small/4 tree/small
    setfacl --modify user:daemon:rw tree/small/5
    setfacl --modify default:group:daemon:rx tree/small/deep
    small_volume
    rsync -aHAXS --modify-window=-1 tree mnt/
    remount disks/{1..6}
    same "$(rsync -aHAXS --checksum --itemize-changes --modify-window=-1 tree mnt/)" ""
    same "$(stat --format %h mnt/tree/small/7)" 42
}

run_tests "$@"
