#!/usr/bin/env bats
# begin, commit, abort, revert and snapshot: the control words as commands.
# shellcheck disable=SC2016

# shellcheck source=tests/cli/common.bash
source "$BATS_TEST_DIRNAME/common.bash"

@test "they act for the calling shell, on the mount of its working directory" {
    mkdir "$MNT/d"
    for shell in bash dash; do
        spawn "$shell" "$shell"
        step "$shell" 'cd d; txnfs begin && echo 1 > x'
        lists d ''
        step "$shell" 'txnfs abort && txnfs begin && echo 2 > y && cd / && txnfs commit "$MNT"'
        lists d y
        rm "$MNT/d/y"
    done
}

@test "a named transaction is begun and ended from anywhere" {
    for name in job 'two words' readonly.1; do
        exits 0 txnfs begin "$MNT" "$name"
        echo "$name" >"$MNT/.txn/open/$name/x"
        exits 0 txnfs commit "$MNT" "$name"
        holds x "$name"
    done
    exits 0 txnfs begin --readonly "$MNT" view
    exits 1 touch "$MNT/.txn/open/view/y"
    exits 0 txnfs abort "$MNT" view
    has_transactions 0
}

@test "a name cannot smuggle in a second command" {
    exits 0 txnfs begin "$MNT" job
    exits 1 txnfs abort "$MNT" $'none\nabort job'
    has_transactions 1
}

@test "mistakes are told in plain words" {
    spawn A
    send A 'txnfs commit'
    ends A 1
    prints 'cannot commit' transaction
    not prints 'Invalid argument'
    send A 'txnfs begin; txnfs begin'
    ends A 1
    prints 'has an active transaction'
    exits 1 txnfs abort "$MNT" 999
    prints 999
    exits 1 env -C / txnfs begin
    prints 'the working directory is not in a txnfs mount'
    exits 2 txnfs begin "$MNT" one two
    exits 2 txnfs commit --now
}

@test "commit after a lost conflict gives 75, and after any other failure 1" {
    remount deadlock=no-wait
    begin A B
    step A 'echo 1 > x'
    fails B EDEADLK 'echo 2 > x'
    send B 'txnfs commit'
    ends B 75
    step A 'field id'
    exits 0 txnfs abort "$MNT" "$output"
    fails A ECANCELED 'echo 1 > y'
    send A 'txnfs commit'
    ends A 1
    lists . ''
}

@test "a dead mount is named, with the cure" {
    kill_daemon
    for command in begin commit abort status locks top shell 'snapshot list'; do
        # shellcheck disable=SC2086
        exits 1 txnfs $command "$MNT"
        prints 'has died' 'txnfs mount'
    done
}

@test "revert takes paths from the working directory, the root, or through a link" {
    mkdir "$MNT/d"
    ln -s mnt "$WORK/link"
    begin A
    step A 'touch kept d/1 d/2 d/3 d/4 "d/5 \"five\"" 6'
    step A 'cd d; txnfs revert . 1 ../6'
    step A 'cd "$WORK"; txnfs revert mnt d/2 mnt/d/3 "$MNT/d/5 \"five\""; txnfs revert link link/d/4'
    commit A
    lists . 'd kept'
    lists d ''
}

@test "revert --txn acts on a named transaction" {
    echo 1 >"$MNT/x"
    exits 0 txnfs begin "$MNT" job
    rm "$MNT/.txn/open/job/x"
    echo 2 >"$MNT/.txn/open/job/y"
    exits 0 txnfs revert "$MNT" x --txn job
    exits 0 txnfs commit "$MNT" job
    lists . 'x y'
    exits 2 txnfs revert "$MNT"
    prints 'PATH is missing'
}

@test "snapshots are created, listed, restored and deleted" {
    exits 0 txnfs snapshot list "$MNT" --json
    equals "$output" '[]'
    echo 1 >"$MNT/x"
    exits 0 txnfs snapshot create "$MNT" 'v 10'
    exits 0 txnfs snapshot create "$MNT" 'v 9'
    echo 2 >"$MNT/x"
    exits 0 txnfs snapshot list "$MNT"
    equals "$output" $'v 9\nv 10'
    exits 0 txnfs snapshot restore "$MNT" 'v 10'
    holds x 1
    exits 0 txnfs snapshot delete "$MNT" 'v 10'
    equals "$(txnfs snapshot list "$MNT" --json | jq -c .)" '["v 9"]'
}

@test "a snapshot without a name is given one" {
    echo 1 >"$MNT/x"
    exits 0 txnfs snapshot create "$MNT"
    holds ".txn/snapshots/$output/x" 1
}

@test "mistakes with snapshots are named" {
    exits 2 txnfs snapshot make "$MNT" a
    prints 'create, list, delete or restore'
    exits 2 txnfs snapshot
    exits 2 txnfs snapshot restore "$MNT"
    prints 'NAME is missing'
    exits 1 txnfs snapshot restore "$MNT" absent
    prints absent
    exits 0 txnfs snapshot create "$MNT" twice
    exits 1 txnfs snapshot create "$MNT" twice
    prints twice
}
