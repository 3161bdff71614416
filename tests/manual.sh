#!/usr/bin/env bash
# Runs the `sh` blocks of the README and the guide as they stand, and checks the links of all pages.
# shellcheck source=tests/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=tests/lib/machine.sh
source "$(dirname "$0")/lib/machine.sh"

# The only commands that cannot run here, and what runs in their place.
# shellcheck disable=SC2016
declare -rA STAND_INS=(
    # These need cargo or a package manager, and are left to scripts/test-install.sh.
    ['sudo apt install "$(scripts/package.sh)"']='test -x scripts/package.sh'
    ['cargo install --locked --path .']='mkdir -p ~/.cargo/bin && ln -s /run/bin/mendfs ~/.cargo/bin'
    ['cargo run --release --']='mendfs'
    # This needs a live systemd, and is left to scripts/test-boot.sh, as is the reboot.
    ['systemctl daemon-reload']='generate_units'
    # This is what runs this test.
    ['scripts/test.sh']='test -x scripts/test.sh'
)

sudo() {
    "$@"
}

generate_units() {
    mkdir /run/units
    SYSTEMD_PROC_CMDLINE='' /usr/lib/systemd/system-generators/systemd-fstab-generator /run/units{,,}
}

# The pages name paths such as /disk1 and /etc/fstab. So the test gets a root of its own, in which
# nothing can change the machine's files, and works there in a copy of the checkout.
own_root() {
    local path
    overlay /usr
    overlay /etc
    : >/etc/fstab
    disk root 200M
    mkdir root/{checkout,old,root,tmp,var}
    cp -a "$project"/{README.md,docs,packaging,scripts} root/checkout
    for path in /{bin,dev,etc,proc,run,sbin,sys,usr} /lib*; do
        mkdir "root$path"
        mount --rbind "$path" "root$path"
    done
    pivot_root root root/old
    cd /checkout
    umount --lazy /old
    export HOME=/root TMPDIR=/tmp PATH=/run/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
}

# fenced PAGE LANGUAGE: those blocks of the page, each ended by a NUL.
fenced() {
    awk -v start="\`\`\`$2" '$0 == start {inside = 1; next} inside && /^```/ {inside = 0; printf "%c", 0} inside' "$1"
}

open_page() {
    mapfile -d '' blocks < <(fenced "$1" sh)
}

# follow [TEXT]: runs the page's next blocks, up to the one that has TEXT, or else to the last.
# Each command must succeed, unless its comment is "exits with CODE".
follow() {
    local block script command
    while ((${#blocks[@]} > 0)); do
        block=${blocks[0]} blocks=("${blocks[@]:1}")
        script=$(sed -E 's/^(.*)# exits with ([0-9]+)$/exits \2 \1/' <<<"$block")
        for command in "${!STAND_INS[@]}"; do script=${script//"$command"/"${STAND_INS[$command]}"}; done
        echo "$script"
        eval "$script"
        [[ -z ${1-} || $block != *"$1"* ]] || return 0
    done
    [[ -z ${1-} ]] || fail "the page has no '$1'"
}

# Six disks, each mounted by the guide's line of fstab, and a `mail` that writes to /run/mail.
six_disks() {
    local line number
    own_root
    line=$(fenced docs/guide.md fstab | tr -d '\0')
    for number in {1..6}; do
        truncate -s 32M "/run/image$number"
        mkfs.ext4 -q -m 0 "/run/image$number"
        mkdir "/disk$number"
        sed "s|^UUID=\S*|/run/image$number|; s|/disk1|/disk$number|" <<<"$line" >>/etc/fstab
        mount "/disk$number"
    done
    cat >/usr/local/bin/mail <<'END'
#!/bin/sh
echo "$* $(cat)" >>/run/mail
END
    chmod +x /usr/local/bin/mail
    open_page docs/guide.md
}

test_the_readme_loses_two_members_and_gets_them_back() {
    own_root
    disk /usr/share/doc 10M
    sample /usr/share/doc 1M
    remember /usr/share/doc
    open_page README.md
    follow

    rm -r disks/{1,3}
    mendfs mount -o ro mnt disks/{1..6}
    unchanged mnt/doc
}

test_the_guide_leads_from_empty_disks_to_a_volume_that_boots() {
    six_disks
    follow "mount /srv/pool"
    [[ -L /run/units/remote-fs.target.wants/srv-pool.mount ]] || fail "systemd would not mount it at boot"
    contains "$(</run/units/srv-pool.mount)" After=local-fs.target
    contains "$(</run/units/disk6.mount)" Before=local-fs.target
    sample /srv/pool 1M
    remember /srv/pool

    umount /srv/pool /disk{1,2}
    mount /srv/pool
    unchanged /srv/pool
    await_line /run/mail "0 more members may be lost"
}

test_the_guide_leads_from_full_disks_to_alerts() {
    local number film
    six_disks
    for number in {1..6}; do
        mkdir -p "/disk$number/films/$number"
        for film in {1..12}; do noise "/disk$number/films/$number/$film" 1M; done
        cp -a "/disk$number/films" /tmp
    done
    follow "mendfs import --move"
    same "$(find /disk{1..6} -name films)" "" "what is left on the disks"
    diff -r --no-dereference /tmp/films /srv/pool/films

    follow "mendfs offline"
    await_line /run/mail "/srv/pool: the volume is degraded; 1 more member may be lost root /disk6/m"
    : >/run/mail
    follow
    await_line /run/mail "/srv/pool: the volume is healthy"
}

# prose PAGE: all but its blocks of code.
prose() {
    awk '/^ *```/ {inside = !inside} !inside' "$1"
}

# links PAGE: the targets of its relative links and pictures.
links() {
    prose "$1" | { grep -oP '\]\(\K(?![a-z]+:)[^)]+' || true; }
}

# anchors PAGE: those that GitHub makes of its headings.
anchors() {
    prose "$1" | sed -nE '/^#+ /{s/^#+ //; s/[^[:alnum:] _-]//g; s/ /-/g; s/.*/\L&/p}'
}

test_every_link_resolves() {
    local page link file broken=()
    local -A headings
    cd "$project"
    for page in *.md docs/*.md; do
        while read -r link; do
            file=$page
            [[ $link == \#* ]] || file=${page%"${page##*/}"}${link%%#*}
            [[ -e $file ]] || broken+=("$page:$link")
            [[ -e $file && $link == *\#* ]] || continue
            : "${headings[$file]:=$(anchors "$file" | xargs)}"
            [[ " ${headings[$file]} " == *" ${link#*#} "* ]] || broken+=("$page:$link")
        done < <(links "$page")
    done
    same "${broken[*]}" "" "the list of broken links"
}

test_the_readme_leads_to_every_page() {
    cd "$project"
    contains "$(links README.md)" CONTRIBUTING.md docs/*.md
}

run_tests "$@"
