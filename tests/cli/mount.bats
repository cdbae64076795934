#!/usr/bin/env bats
# txnfs mount: its options, its refusals, and the daemon that it leaves behind.
# shellcheck disable=SC2016,SC2030,SC2031

# shellcheck source=tests/cli/common.bash
source "$BATS_TEST_DIRNAME/common.bash"

setup() {
    make_workspace
    cd "$WORK" || return
}

mounts() { exits 0 txnfs mount "$IMAGE" "$MNT" "$@" && adopt_daemon; }

# refuses OPTIONS PART...: wrong usage, said in these words, with nothing created.
refuses() {
    exits 2 txnfs mount "$IMAGE" "$MNT" -o "$1" && prints "${@:2}" &&
        not test -e "$IMAGE" && not test -e "$MNT"
}

@test "it creates the image and the directory, and returns with the mount working" {
    MNT=$WORK/a/b
    exits 0 txnfs mount image a/b/
    prints "$IMAGE" "$MNT" 'new image'
    adopt_daemon
    echo 1 >a/b/x
    equals "$(findmnt -no FSTYPE,SOURCE "$MNT" | xargs)" "fuse.txnfs $IMAGE"
    equals "$(stat -c %a image)" 600
}

@test "it says whether there was anything to recover, and clears its own dead mount" {
    mounts
    unmount_image
    mounts
    prints 'nothing to recover'
    echo 1 >mnt/x
    begin A
    step A 'echo 2 > x'
    kill_daemon
    mounts
    prints 'recovery: redid' 'discarded 1 unfinished transaction'
    holds x 1
    equals "$(grep -cF " $MNT " /proc/self/mounts)" 1
}

@test "it can follow kill -9 or umount at once" {
    mounts
    for round in 1 2 3; do
        echo "$round" >mnt/x
        kill -9 "$DAEMON_PID"
        mounts
        fusermount3 -u mnt
        mounts
        holds x "$round"
    done
}

@test "the daemon keeps no descriptor, directory or session of its caller" {
    txnfs mount image mnt <"$BATS_TEST_FILENAME" >out 2>errors 7>extra 99>high
    adopt_daemon
    equals "$(readlink "/proc/$DAEMON_PID/cwd")" /
    equals "$(readlink "/proc/$DAEMON_PID"/fd/[012] | sort -u)" /dev/null
    equals "$(readlink "/proc/$DAEMON_PID"/fd/* | grep "^$WORK" | sort -u)" "$IMAGE"
    equals "$(ps -o sid= "$DAEMON_PID" | xargs)" "$DAEMON_PID"
}

@test "closed standard streams and ignored signals do not reach the daemon" {
    env --ignore-signal=TERM,CHLD --block-signal=TERM txnfs mount image mnt <&- >&- 2>&-
    adopt_daemon
    echo 1 >mnt/x
    unmount_image
    image_is_sound
}

@test "odd bytes in the two paths are safe" {
    IMAGE=$WORK/$'my, \\image\e[1m' MNT=$WORK/$'my mnt\t,\\\n.'
    mounts
    prints '\x1b[1m'
    exits 0 txnfs run "$MNT" -- touch "$MNT/x"
    lists . x
    unmount_image
}

@test "unknown options and values are refused with the valid ones, before anything is created" {
    refuses lock_timout=5 "'lock_timout=5'" lock_timeout=SECONDS allow_other
    refuses ro,alow_other "'alow_other'"
    refuses protocol=mvcc 'locking, timestamp, thomas, optimistic or multiversion'
    refuses deadlock=wait_die 'detect, wait-die, wound-wait, no-wait, cautious or timeout'
    refuses deadlock 'needs a value' detect
    refuses release=late 'strict or early'
    refuses size=10Q 512M
    refuses cache=0 'above zero'
    refuses lock_timeout=-1 seconds
    refuses history=off 'takes no value'
    refuses check=./absent ./absent 'chmod +x'
    refuses "check=$BATS_TEST_DIRNAME/common.bash" 'chmod +x'
    refuses subtype=other fuse.txnfs
}

@test "options that cannot go together are refused" {
    refuses protocol=optimistic,deadlock=detect protocol=locking
    refuses release=early,protocol=timestamp protocol=locking
    refuses deadlock=timeout,lock_timeout=0 wait-die
    refuses check_timeout=5 check=PROGRAM
    refuses check=true,check_timeout=0 'above zero'
}

@test "missing and surplus arguments are named" {
    exits 2 txnfs mount image
    prints 'DIR is missing' 'usage: txnfs mount'
    exits 2 txnfs mount image mnt ro
    prints "'ro'"
    exits 2 txnfs mount image mnt -o
    prints '-o needs a value'
    exits 2 txnfs mount image mnt -fx
    prints "'-x'" '-f, -o'
}

@test "options reach the daemon and FUSE, from several -o and in any place" {
    exits 0 txnfs mount -o size=96M,noexec image -o deadlock=wait-die,nofail,x-systemd.automount mnt
    adopt_daemon
    equals "$(statistic deadlock_policy)" wait-die
    contains "$(findmnt -no OPTIONS mnt)" noexec
    (($(df --output=size -B1 mnt | tail -n 1) <= 96 << 20))
}

@test "-o ro writes nothing, and creates no image" {
    exits 1 txnfs mount image mnt -o ro
    not test -e image
    mounts
    echo 1 >mnt/x
    unmount_image
    before=$(cksum <image)
    mounts -o ro
    holds x 1
    exits 1 touch mnt/y
    prints 'Read-only'
    unmount_image
    equals "$(cksum <image)" "$before"
}

@test "a rule's program may be given by a relative path with a comma in it" {
    printf '#!/bin/sh\ntest ! -e bad\n' >a,b
    chmod +x a,b
    mounts -o 'check=./a\,b'
    exits 0 txnfs run mnt -- touch mnt/good
    exits 1 txnfs run mnt -- touch mnt/bad
    lists . good
}

@test "a directory or an image that is in use is refused" {
    mounts
    exits 1 txnfs mount other mnt
    prints 'already mounted' 'txnfs unmount'
    exits 1 txnfs mount image elsewhere
    prints 'in use' "$MNT"
    ln image alias
    exits 1 txnfs mount alias elsewhere
    prints 'in use'
    not test -e other
    not test -e elsewhere
    echo 1 >mnt/x
}

@test "an image inside the directory is refused" {
    exits 1 txnfs mount mnt/image mnt
    prints inside
    not test -e mnt
}

@test "a file that is not an image is left as it is, with no directory made" {
    echo precious >notes
    exits 1 txnfs mount notes new/mnt
    equals "$(<notes)" precious
    not test -e new
    mkdir mnt
    exits 1 txnfs mount mnt notes
    prints 'image comes first'
    exits 1 txnfs mount absent/image mnt
    prints absent/image 'No such file'
}

@test "a missing /dev/fuse is named, with the cure" {
    exits 1 unshare -rm sh -c 'mount -t tmpfs none /dev && exec txnfs mount image mnt'
    prints '/dev/fuse is missing' 'modprobe fuse'
    not test -e mnt
}

@test "a missing fusermount3 is named, with the cure" {
    exits 1 unshare -rm sh -c 'mount --bind /dev/null /dev/fuse &&
        mount --bind /dev/null "$(command -v fusermount3)" &&
        exec unshare --map-user=1000 txnfs mount image mnt'
    prints 'fusermount3 is missing' 'install fuse3'
    not test -e mnt
}

@test "an ordinary user can mount, recover and unmount" {
    local as_user=() own_device=(env)
    cp "$TXNFS" txnfs
    mkdir -m 777 home devices
    if ((EUID == 0)); then
        # The machine's /dev/fuse may be for root only, so a namespace gets one of its own.
        as_user=(setpriv --reuid 65534 --regid 65534 --clear-groups)
        own_device=(unshare -m sh -c 'mount -t tmpfs none devices && mknod -m 666 devices/fuse c 10 229 &&
            mount --bind devices/fuse /dev/fuse && exec "$@"' -)
    fi
    exits 0 "${own_device[@]}" "${as_user[@]}" sh -ec 'cd home
        trap "../txnfs unmount m" EXIT
        ../txnfs mount image m
        ../txnfs run m -- sh -c "echo kept > m/x"
        kill -9 "$(sed -n "s/^pid //p" m/.txn/stats)"
        ../txnfs mount image m
        exec 5< m/x
        cat <&5'
    prints 'recovery: redid' kept
    not prints 'txnfs:'
}
