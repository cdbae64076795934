# shellcheck shell=bash
# The scratch directory, and the one mount in it at a time: txnfs or fuse2fs, on $MNT.

make_workspace() {
    WORK=$(mktemp -d "$(realpath "$1")/bench.XXXXXX")
    MNT=$WORK/mnt IMAGE=$WORK/image PLAIN=$WORK/plain DAEMON_PID=
    trap remove_workspace EXIT
    trap 'exit 130' INT TERM HUP
    mkdir "$MNT"
    clear_workspace
}

# Also finishes the host's pending writes, for which the next contender would otherwise pay.
clear_workspace() {
    rm -rf "$WORK/figures" "$PLAIN" "$IMAGE"*
    mkdir "$WORK/figures" "$PLAIN"
    sync -f "$WORK"
}

remove_workspace() {
    cd /
    [[ -z $DAEMON_PID ]] || kill -9 "$DAEMON_PID" 2>/dev/null || true
    fusermount3 -uzq "$MNT" || true
    rm -rf --one-file-system "$WORK"
}

statistic() { awk -v key="$1" '$1 == key { print $2 }' "$MNT/.txn/stats"; }
ctl() { echo "$*" >"$MNT/.txn/ctl"; }

# Drops a file's pages from the host's cache.
evict() { sync "$1" && dd if="$1" iflag=nocache count=0 status=none; }

# mount_txnfs [IMAGE [OPTIONS]]
mount_txnfs() {
    txnfs mount "${1:-$IMAGE}" "$MNT" ${2:+-o "$2"} >"$WORK/log" 2>&1 || { cat "$WORK/log" >&2 && false; }
    DAEMON_PID=$(statistic pid)
}

unmount_txnfs() {
    txnfs unmount "$MNT" >/dev/null
    DAEMON_PID=
}

kill_txnfs() {
    kill -9 "$DAEMON_PID"
    DAEMON_PID=
    flock "$1" true
    fusermount3 -uz "$MNT"
}

# fresh_txnfs [OPTIONS]
fresh_txnfs() {
    rm -f "$IMAGE"
    sync -f "$WORK"
    mount_txnfs "$IMAGE" "${1-}"
}

mount_fuse2fs() {
    fuse2fs "$IMAGE" "$MNT" -f -o fakeroot >"$WORK/log" 2>&1 &
    DAEMON_PID=$!
    until mountpoint -q "$MNT"; do
        kill -0 "$DAEMON_PID" 2>/dev/null || { cat "$WORK/log" >&2 && false; }
        sleep 0.01
    done
}

unmount_fuse2fs() {
    fusermount3 -u "$MNT"
    wait "$DAEMON_PID"
    DAEMON_PID=
}

# fuse2fs cannot keep a journal, so it is spared one.
fresh_fuse2fs() {
    rm -f "$IMAGE"
    mkfs.ext4 -q -b 4096 -O ^has_journal "$IMAGE" 1G >/dev/null
    sync -f "$WORK"
    mount_fuse2fs
}
