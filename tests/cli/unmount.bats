#!/usr/bin/env bats
# txnfs unmount returns with the image clean and released, whatever was going on.

# shellcheck source=tests/cli/common.bash
source "$BATS_TEST_DIRNAME/common.bash"

is_released_and_clean() {
    flock -n "$IMAGE" true
    not is_mounted
    reap_daemon
    exits 0 txnfs mount "$IMAGE" "$MNT"
    adopt_daemon
    prints 'nothing to recover'
}

@test "an idle mount, named by a relative path from inside it" {
    echo 1 >"$MNT/x"
    exits 0 env -C "$MNT" txnfs unmount .
    equals "$output" ''
    is_released_and_clean
    holds x 1
}

@test "open transactions abort, and waiting processes are let go" {
    echo 1 >"$MNT/x"
    begin A B
    spawn C
    step A 'echo 2 > x; exec 5> y'
    waits B 'cat x'
    waits C 'echo 3 > x'
    exits 0 txnfs unmount "$MNT/"
    is_released_and_clean
    resumes_failing B any
    resumes_failing C any
    holds x 1
    lists . x
}

@test "a mount whose source was renamed by fsname" {
    remount fsname=other
    exits 0 txnfs unmount "$MNT"
    is_released_and_clean
}

@test "a dead mount is cleared, and the death reported" {
    spawn A
    step A 'echo 1 > x'
    kill_daemon
    exits 0 txnfs unmount "$MNT"
    prints 'had died' 'next mount'
    not is_mounted
}

@test "a daemon that does not close its image is reported" {
    echo 1 >"$MNT/x"
    # From here on the daemon dies of SIGXFSZ, or gets an error, at any write to the image.
    prlimit --pid "$DAEMON_PID" --fsize=0 --core=0
    exits 1 txnfs unmount "$MNT"
    prints 'could not close' 'next mount recovers'
    not is_mounted
    not reap_daemon
    mount_image
    holds x 1
}

@test "what is not a mount point is refused" {
    mkdir "$MNT/d"
    exits 1 txnfs unmount "$MNT/d"
    prints "txnfs unmount $MNT"
    exits 1 txnfs unmount "$WORK"
    prints 'not in a txnfs mount'
    exits 1 txnfs unmount "$WORK/absent"
    prints 'No such file'
    exits 2 txnfs unmount
    is_mounted
}
