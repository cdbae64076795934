#!/usr/bin/env bats
# An image of format version 1, left by kill -9, which every later version must open whole.
# fixtures/make-image made it, and says what it holds.
# shellcheck disable=SC2154

load images

FIXTURE=$BATS_TEST_DIRNAME/fixtures/format-1

setup() {
    make_workspace
    xz -dc "$FIXTURE.img.xz" >"$IMAGE"
}

# matches DIR MANIFEST
matches() { manifest "$1" | cat -v | diff "$FIXTURE.$2" -; }

@test "format 1: it is sound before recovery, with a log to redo and an orphan" {
    exits 0 txnfs check "$IMAGE"
    contains "$output" 'will redo' '1 orphan' '1 snapshot'
    [[ $output != *'redo 0 '* ]]
    exits 0 txnfs salvage "$IMAGE" "$WORK/out"
    matches "$WORK/out" tree
}

@test "format 1: it mounts whole, read-only and for writing, and takes changes" {
    mount_image ro
    matches "$MNT" tree
    remount rw
    matches "$MNT" tree
    matches "$MNT/.txn/snapshots/kept" snapshot
    equals "$(stat -c %t:%T "$MNT"/{checkpointed,logged}/block | uniq)" 103:11170
    txnfs snapshot restore "$MNT" kept
    remount
    matches "$MNT" snapshot
}
