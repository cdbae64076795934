#!/usr/bin/env bats
# One read, write, flush or allocation of a real daemon fails, anywhere from mount to unmount.
# The soak tries each in turn; the quick share takes a few, evenly spread from a seeded start.
# shellcheck disable=SC2034

load helpers

# start_faulty KIND NUMBER: fails if the daemon ended instead of mounting.
start_faulty() {
    cp "$WORK/prepared" "$IMAGE"
    TXNFS_FAULT_KIND=$1 TXNFS_FAULT_NUMBER=$2 faulty mount "$IMAGE" "$MNT" -f -o "$MOUNT_OPTIONS" \
        </dev/null >"$WORK/daemon.log" 2>&1 3>&- &
    DAEMON_PID=$! DAEMON_IS_CHILD=1
    echo "$DAEMON_PID" >"$WORK/daemon.pid"
    eventually is_mounted_or_dead
    ! has_exited "$DAEMON_PID"
}

# A daemon that has met a fault may end with status 1, but not by a signal.
ends_in_order() {
    local code=0
    reap_daemon || code=$?
    ((code <= 1)) || fail "the daemon ended with status $code"
}

# meets_fault KIND NUMBER: leaves what the work was told in $WORK/outcomes.
meets_fault() {
    echo "failing $1 $2" >"$WORK/attempt"
    if start_faulty "$1" "$2"; then
        errands run "$MNT" >"$WORK/outcomes" || fail "$(<"$WORK/outcomes")"
        not has_exited "$DAEMON_PID"
        if (($2 % 2)); then
            kill_daemon
        else
            fusermount3 -u "$MNT"
            ends_in_order
        fi
    else
        ends_in_order
        grep -q '^txnfs' "$WORK/daemon.log" || fail "the mount failed without a word"
        echo 'ooo refused' >"$WORK/outcomes"
    fi
    image_is_sound
    mount_image
    errands verify "$MNT" <"$WORK/outcomes"
    unmount_image
}

survives_failing() {
    local total stride number tried=0 heard=0
    mount_fresh size=8M
    errands prepare "$MNT"
    unmount_image
    cp "$IMAGE" "$WORK/prepared"
    meets_fault "$1" 0
    equals "$(<"$WORK/outcomes")" 'nnn unheard'
    total=$(sed -n 's/^calls that could fail: //p' "$WORK/daemon.log")
    stride=$(count $((total / 5 | 1)) 1)
    for ((number = 1 + TXNFS_SEED % stride; number <= total; number += stride)); do
        meets_fault "$1" "$number"
        tried=$((tried + 1))
        [[ $(<"$WORK/outcomes") == *unheard ]] || heard=$((heard + 1))
    done
    report "$tried of $total calls failed in turn; a caller heard of $heard"
    ((heard > 0))
}

teardown() {
    cat "$WORK/attempt"
    mount_teardown
}

@test "a failed read of the image is heard of and harms nothing" { survives_failing read; }
@test "a failed write of the image is heard of and harms nothing" { survives_failing write; }
@test "a failed flush of the image is heard of and harms nothing" { survives_failing flush; }
@test "a failed allocation is heard of and harms nothing" { survives_failing allocation; }
