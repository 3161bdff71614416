# shellcheck shell=bash
# Volumes on small disks, for the tests that change and watch them.

# disks SIZE...: disk1, disk2 and so on, each with a place for a member at diskN/m.
disks() {
    local number=0 size
    for size in "$@"; do disk "disk$((++number))" "$size"; done
}

# filled SIZE ARGUMENT...: mounts a new volume with these arguments, and remembers a sample in it.
filled() {
    mendfs mount --create mnt "${@:2}"
    sample mnt "$1"
    remember
    sync mnt
}

# survives "LOST..." MEMBER...: with the first ones deleted, the volume still has every file.
survives() {
    local lost
    read -ra lost <<<"$1"
    ! mountpoint -q mnt || mendfs unmount mnt
    ls -d "${lost[@]}" >/dev/null
    rm -rf "${lost[@]}"
    mendfs mount -o ro mnt "${@:2}"
    unchanged
}

# shards MEMBER...: the names of their shard files.
shards() {
    find "$@" -type f -name '*.shard' -printf '%f\n' | sort
}

# stored MEMBER: the bytes of current shards on it.
stored() {
    status ".members[] | select(.address == \"$PWD/$1\") | .stored_bytes"
}

# holds CONDITION: an arithmetic one.
holds() {
    (($1)) || fail "not true: $1"
}

# segment_counts MEMBER...: for each segment with shards there, how many.
segment_counts() {
    shards "$@" | cut -d - -f 1,2 | uniq -c | awk '{print $1}'
}

# await_line FILE TEXT
await_line() {
    eventually grep -qsF -- "$2" "$1"
}

# datagrams SOCKET FILE: listens there in the background, and writes each message as a line.
datagrams() {
    perl -MSocket -e '
        socket(my $socket, AF_UNIX, SOCK_DGRAM, 0) or die $!;
        bind($socket, pack_sockaddr_un($ARGV[0])) or die $!;
        $| = 1;
        while (defined recv($socket, my $message, 65536, 0)) { chomp $message; print "$message\n" }
    ' "$1" >"$2" &
    eventually test -S "$1"
}

# overlay DIRECTORY: from now on, changes there are this test's alone.
overlay() {
    local layer=/run/overlay$1
    mkdir -p "$layer"/{upper,work}
    mount -t overlay -o "lowerdir=$1,upperdir=$layer/upper,workdir=$layer/work" overlay "$1"
}
