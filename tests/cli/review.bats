#!/usr/bin/env bats
# run --confirm and txnfs shell: nothing is committed without a yes.
# shellcheck disable=SC2016

# shellcheck source=tests/cli/common.bash
source "$BATS_TEST_DIRNAME/common.bash"

# confirms STATUS ANSWERS
confirms() {
    exits "$1" txnfs run --confirm "$MNT" -- sh -c 'echo hello > "$MNT/greeting"' < <(printf %b "$2")
}

@test "--confirm shows a summary and commits on yes" {
    confirms 0 ' Yes\r\n'
    prints greeting 'Commit these changes?'
    holds greeting hello
}

@test "--confirm drops the work on no, and at the end of the input" {
    for answers in 'n\n' '' '\n' 'yesterday\n'; do
        confirms 1 "$answers"
        prints 'nothing was committed'
        lists . ''
    done
}

@test "--confirm asks again after a diff or an unclear answer" {
    confirms 0 'd\nwhat\n\ny'
    prints '+hello'
    holds greeting hello
}

@test "--confirm leaves standard output to the command, and does not ask after a failure" {
    equals "$(echo y | txnfs run --confirm "$MNT" -- sh -c 'touch "$MNT/x"; echo out')" out
    exits 3 txnfs run --confirm "$MNT" -- sh -c 'exit 3'
    equals "$output" ''
}

@test "bash shows the transaction in the user's own prompt, and yes commits" {
    echo 'PS1="mine> "' >"$WORK/.bashrc"
    on_terminal "env HOME=$WORK SHELL=bash txnfs shell $MNT"
    sees ') mine> '
    sees "(txn $(txnfs status "$MNT" --json | jq '.[0].id')) mine> "
    press '\003'
    sees '^C'
    press 'echo hello > "$MNT/greeting"; false\nexit\n'
    sees 'Commit these changes?'
    lists . ''
    press 'y\n'
    terminal_exits 0
    holds greeting hello
}

@test "dash shows the transaction too, and no drops the work" {
    on_terminal "env SHELL=dash txnfs shell $MNT"
    sees '(txn '
    press 'touch "$MNT/x"; exit\n'
    sees 'Commit these changes?'
    press 'n\n'
    terminal_exits 1
    lists . ''
}

@test "a shell whose transaction has failed says so instead of asking" {
    exits 1 env SHELL=bash txnfs shell "$MNT" <<<'touch "$MNT/x"; txnfs abort "$MNT" $TXNFS_TRANSACTION'
    prints 'nothing was committed'
    not prints 'Commit these'
    lists . ''
}

@test "a shell that cannot start is an error, with no question" {
    exits 127 env SHELL=/no/such/shell txnfs shell "$MNT" <<<y
    not prints 'Commit these'
}
