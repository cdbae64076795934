#!/usr/bin/env bats
# Installing, packaging, mount(8), the manual page and completion.
# shellcheck disable=SC2016

# shellcheck source=tests/cli/common.bash
source "$BATS_TEST_DIRNAME/common.bash"

setup() {
    make_workspace
    cd "$WORK" || return
}

makes() { exits 0 make -s -C "$REPOSITORY" BUILD="$BUILD" "$@"; }
commands() { txnfs --help | sed -n 's/^  \([a-z]*\) .*/\1/p'; }

# works PROGRAM: it carries a transaction through, outside the checkout.
works() {
    exits 0 "$1" mount "$IMAGE" "$MNT"
    adopt_daemon
    exits 0 "$1" run --confirm "$MNT" -- sh -c 'echo 1 > "$MNT/x"' <<<y
    holds x 1
    equals "$(readlink "/proc/$DAEMON_PID/exe")" "$1"
}

# completes LINE WORDS
completes() {
    # shellcheck source=fs/install/completion.bash
    source "$REPOSITORY/fs/install/completion.bash"
    COMP_LINE=$1 COMP_POINT=${#1} _txnfs txnfs || true
    equals "${COMPREPLY[*]}" "$2"
}

@test "make install and uninstall honour PREFIX and DESTDIR" {
    makes install PREFIX=/opt/t DESTDIR="$WORK/a root"
    equals "$(find 'a root/opt/t' -type f -printf '%m %P\n' | sort | xargs)" \
        '644 share/bash-completion/completions/txnfs 644 share/man/man1/txnfs.1 755 bin/txnfs'
    works "$WORK/a root/opt/t/bin/txnfs"
    makes uninstall PREFIX=/opt/t DESTDIR="$WORK/a root"
    equals "$(find 'a root' -type f)" ''
}

@test "make deb builds a package that installs, runs and is removed" {
    makes deb
    local package=${output##*built }
    contains "$(dpkg-deb -f "$package" Depends)" libfuse3 libxxhash ', fuse3'
    mkdir -p root/var/lib/dpkg
    local dpkg=(env "PATH=$PATH:/usr/sbin:/sbin" dpkg "--root=$WORK/root" --log=/dev/null
        '--force-depends,not-root' '--path-include=*')
    exits 0 "${dpkg[@]}" -i "$package"
    gzip -t root/usr/share/man/man1/txnfs.1.gz
    works "$WORK/root/usr/bin/txnfs"
    exits 0 "${dpkg[@]}" -r txnfs
    not test -e root/usr/bin/txnfs
}

@test "a clone of a git URL builds and installs, and runs once the clone is gone" {
    git init -q origin
    cp -r "$REPOSITORY"/{Makefile,.ci,fs,txn,recovery,docs} origin
    git -C origin add .
    git -C origin -c user.name=test -c user.email=test@localhost commit -qm All
    git clone -q "file://$WORK/origin" clone
    make -s -j2 -C clone install CFLAGS=-O0 PREFIX="$WORK/prefix"
    rm -rf clone origin
    works "$WORK/prefix/bin/txnfs"
}

@test "plain make names what is missing, and installs nothing" {
    mkdir tools
    printf '#!/bin/sh\necho installed gcc\n' >tools/dpkg-query
    printf '#!/bin/sh\ntouch "$WORK/installed"\n' >tools/apt-get
    chmod +x tools/*
    PATH=$WORK/tools:$PATH exits 2 make -C "$REPOSITORY" BUILD="$WORK/build" CPPFLAGS=-nostdinc
    prints 'apt-get install' libfuse3-dev
    not test -e installed
}

# mount(8) ignores PATH, so this runs in a namespace where the program is in /usr/local/bin.
mounts_by_type() {
    makes install PREFIX="$WORK/local"
    mkdir mnt
    exits 0 unshare -rm sh -ec 'mount --bind local/bin /usr/local/bin
        mount "$@"
        trap "umount mnt" EXIT
        cat mnt/.txn/stats
        txnfs run mnt -- sh -c "echo 1 > mnt/x"' - "$@"
    prints 'deadlock_policy cautious'
    flock -w "$STEP_TIMEOUT_S" image true
    exits 0 txnfs mount image mnt
    adopt_daemon
    prints 'nothing to recover'
    holds x 1
}

@test "mount -t fuse.txnfs and umount work" {
    mounts_by_type -t fuse.txnfs -o deadlock=cautious image mnt
}

@test "an fstab line works" {
    echo "$IMAGE $MNT fuse.txnfs allow_other,nofail,noatime,deadlock=cautious 0 0" >fstab
    mounts_by_type -T fstab -a
}

@test "every command has help, and it and its options are in the manual and the reference" {
    local manual reference command option
    manual=$(MANWIDTH=200 man --warnings -l "$REPOSITORY/docs/txnfs.1" 2>warnings)
    equals "$(<warnings)" ''
    reference=$(<"$REPOSITORY/docs/commands.md")
    contains "$(commands | xargs)" 'mount unmount'
    for command in $(commands); do
        exits 0 txnfs "$command" --help
        prints "usage: txnfs $command "
        contains "$manual" "txnfs $command "
        contains "$reference" "txnfs $command "
        while read -r option; do
            contains "$manual" "$option"
        done < <(grep -oE -- '--[a-z][a-z-]+|^  [a-z_]+=' <<<"$output" | tr -d ' ')
    done
    exits 2 txnfs mout
    prints "'mout'" --help
    exits 0 txnfs --version
}

@test "completion offers commands, options and values" {
    completes 'txnfs un' unmount
    completes 'txnfs run --re' '--read --readonly --retry'
    completes 'txnfs status --' --json
    completes 'txnfs begin --isolation s' 'serializable snapshot'
    completes 'txnfs snapshot re' restore
    completes 'txnfs mount a b -o ro,prot' ro,protocol=
    completes 'txnfs mount a b -o size=1G,his' 1G,history
    completes 'txnfs mount a b -o ro,deadlock=w' 'wait-die wound-wait'
    completes 'txnfs mount a' ''
}

@test "completion offers names from the mount without running them" {
    mount_image
    exits 0 txnfs snapshot create mnt '$(touch ran)'
    exits 0 txnfs begin mnt job
    completes 'txnfs snapshot restore mnt ' '$(touch ran)'
    completes 'txnfs abort mnt j' job
    not test -e ran
}
