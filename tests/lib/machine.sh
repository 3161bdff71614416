# shellcheck shell=bash
# Stand-ins for the machine's own directories and sockets, which a test must leave alone.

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

# A /dev of the test's own, with room for its own /dev/log.
own_dev() {
    mkdir /run/dev
    mount -t tmpfs dev /run/dev
    cp -a /dev/{fuse,null,urandom,fd} /run/dev
    mount --move /run/dev /dev
}

# Gives this test the helpers of mount(8) and umount(8).
helpers() {
    local name
    overlay /usr/sbin
    for name in mount.mendfs mount.fuse.mendfs umount.fuse.mendfs; do
        ln -sf "$(command -v mendfs)" "/usr/sbin/$name"
    done
}

# flags: those of the mount at mnt that a user can choose.
flags() {
    findmnt --noheadings --output VFS-OPTIONS mnt | tr , '\n' | grep -v atime | xargs
}
