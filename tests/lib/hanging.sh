# shellcheck shell=bash
# Disks that hang.

# stalling_disk NUMBER...: disks/NUMBER, whose calls of one kind `hang` can hold.
stalling_disk() {
    local number flags
    read -ra flags < <(pkg-config --cflags --libs fuse3)
    cc -o stall "${project:?}/tests/programs/stall.c" "${flags[@]}"
    for number; do
        disk "drives/$number" "${STALLING_SIZE:-64M}"
        mkdir -p "disks/$number"
        ./stall "drives/$number" "disks/$number" -o "max_threads=200,fsname=drive$number"
    done
}

# hang read|write|stat|close NUMBER...
hang() {
    local number
    for number in "${@:2}"; do touch "drives/$number.$1"; done
}

wake_all() {
    rm -f drives/*.{read,write,stat,close}
}

# freeze DIRECTORY: its writes hang beyond the reach of any signal, until `thaw` or the test's end.
freeze() {
    local held
    exec {held}<"$1"
    frozen=/proc/$$/fd/$held
    trap 'thaw 2>/dev/null' EXIT
    fsfreeze --freeze "$frozen"
}

thaw() {
    trap - EXIT
    fsfreeze --unfreeze "$frozen"
}
