#!/usr/bin/env bats
# txnfs run: statuses, retries, signals and nesting.
# shellcheck disable=SC2016

# shellcheck source=tests/cli/common.bash
source "$BATS_TEST_DIRNAME/common.bash"

setup() {
    mount_fresh ''
    make_gate
    echo 1 >"$MNT/x"
    echo 1 >"$MNT/y"
}

# runs STATUS SCRIPT [OPTION...]
runs() { exits "$1" env -C "$MNT" txnfs run "${@:3}" . -- sh -c "$2"; }

# Makes each attempt to touch x lose, until A commits.
hold_x_against_all() {
    remount deadlock=no-wait
    begin A
    step A 'echo 5 > x'
}

@test "status 0 commits, and any other aborts and is passed on" {
    runs 0 'echo 2 > x; echo out'
    equals "$output" out
    holds x 2
    runs 7 'echo 3 > x; exit 7'
    equals "$output" ''
    runs 137 'echo 3 > x; kill -9 $$'
    holds x 2
    has_transactions 0
}

@test "a command that is missing gives 127, and one that cannot run gives 126" {
    exits 127 txnfs run "$MNT" -- no-such-command
    prints no-such-command
    exits 127 txnfs run "$MNT" -- 'echo 1 > x'
    prints 'sh -c'
    exits 126 txnfs run "$MNT" -- "$MNT/x"
    prints 'Permission denied'
}

@test "the command gets its arguments, input and descriptors, and no others" {
    exits 0 txnfs run --retry 1 "$MNT" -- printf '[%s]' --retry '' 'a b' --help
    equals "$output" '[--retry][][a b][--help]'
    equals "$(echo in | txnfs run --retry 1 "$MNT" -- cat)" in
    equals "$(echo | txnfs run --retry 1 "$MNT" -- ls /proc/self/fd)" "$(ls /proc/self/fd)"
    exits 3 env --ignore-signal=CHLD txnfs run "$MNT" -- sh -c 'exit 3'
}

@test "wrong usage is 2, and runs nothing" {
    exits 2 txnfs run "$MNT"
    prints 'COMMAND is missing'
    exits 2 txnfs run -- touch "$WORK/ran"
    prints 'DIR is missing'
    exits 2 txnfs run "$MNT" touch "$WORK/ran"
    prints 'put -- before'
    exits 2 txnfs run --retry many "$MNT" -- touch "$WORK/ran"
    exits 2 txnfs run --isolation=repeatable-read "$MNT" -- touch "$WORK/ran"
    prints 'serializable, snapshot or read-committed'
    exits 2 txnfs run --force "$MNT" -- touch "$WORK/ran"
    prints --retry --confirm
    exits 1 txnfs run "$WORK" -- touch "$WORK/ran"
    prints 'not in a txnfs mount'
    not test -e "$WORK/ran"
}

@test "it takes the options of begin, in both spellings" {
    begin A
    step A 'echo 2 > x'
    for option in --readonly readonly --isolation=snapshot isolation=snapshot; do
        runs 0 'cat x' "$option"
        equals "$output" 1
    done
    runs 1 'touch z' --readonly
    prints 'Read-only'
    commit A
    echo 1 >"$MNT/a \"b\""
    runs 0 'cat x > "a \"b\""' --read x 'write=a "b"'
    holds 'a "b"' 2
    not runs 0 'cat y' --read x
}

@test "a lost conflict gives 75, whatever the command's status" {
    hold_x_against_all
    runs 75 'echo 2 > y; cat x'
    prints 'nothing was committed'
    runs 75 'echo 2 > y; cat x; exit 0'
    runs 75 'cat x; exit 9'
    holds y 1
}

@test "a wait that runs out gives 75" {
    remount lock_timeout=0.1
    begin A
    step A 'echo 2 > x'
    runs 75 'cat x'
    runs 75 true --write x
}

@test "--retry N runs the command N more times by restarting its transaction" {
    hold_x_against_all
    runs 75 'grep ^rollbacks .txn/ctl >> "$WORK/seen"; cat x' --retry 2
    equals "$(xargs <"$WORK/seen")" 'rollbacks 0 rollbacks 1 rollbacks 2'
}

@test "a retry keeps its age, so it outranks a transaction begun since" {
    remount deadlock=wait-die
    begin Older
    step Older 'echo 2 > x'
    spawn A
    send A 'txnfs run --retry 1 . -- sh -c "test -e $GATE.g.open || { $GATE g; exec cat x; }; cat y"'
    reached g
    begin Younger
    step Younger 'echo 2 > y'
    open g
    await_waiters 1
    commit Younger
    ends A 0
}

@test "a plain failure is not retried" {
    runs 75 'echo >> "$WORK/seen"; exit 75' --retry 5
    equals "$(wc -l <"$WORK/seen")" 1
}

@test "a conflict found only at commit gives 75, or is retried" {
    remount protocol=optimistic
    spawn A
    for retries in 0 1; do
        send A "txnfs run --retry $retries . -- sh -c 'cat x > y; \$GATE $retries'"
        reached "$retries"
        echo "1$retries" >"$MNT/x"
        open "$retries"
        ends A $((retries ? 0 : 75))
    done
    holds y 11
}

@test "concurrent increments with --retry all count" {
    local workers=() worker
    for _ in {1..12}; do
        timeout 60 txnfs run --retry 200 "$MNT" -- \
            sh -c 'read n < "$MNT/x" && echo $((n + 1)) > "$MNT/x"' 2>/dev/null 3>&- &
        workers+=($!)
    done
    for worker in "${workers[@]}"; do wait "$worker"; done
    holds x 13
}

@test "a retry reads its input file again, and is refused once a pipe has been read" {
    hold_x_against_all
    echo input >"$WORK/input"
    local script='cat > y; test -e "$WORK/lost" || { touch "$WORK/lost"; cat x; }'
    runs 75 "$script" --retry 1 < <(echo input)
    prints 'has read from a pipe'
    holds y 1
    rm "$WORK/lost"
    runs 0 "$script" --retry 1 <"$WORK/input"
    holds y input
}

@test "a transaction aborted from outside is never status 0" {
    spawn A
    send A 'txnfs run --retry 3 . -- sh -c "echo 2 > x; $GATE g"'
    reached g
    exits 0 txnfs abort "$MNT" "$(txnfs status "$MNT" --json | jq '.[0].id')"
    open g
    ends A 1
    prints 'nothing was committed'
    holds x 1
}

@test "the command cannot commit or abort its way out" {
    runs 1 'echo 2 > x; txnfs commit; exit 1'
    runs 1 'echo 2 > x; echo abort > .txn/ctl; echo 2 > y; exit 0'
    holds x 1
    holds y 1
}

@test "the daemon's death is never status 0" {
    exits 1 txnfs run "$MNT" -- sh -c "echo 2 > $MNT/x; kill -9 $DAEMON_PID; cat $MNT/y; exit 0"
    prints 'has died' 'txnfs mount'
    not reap_daemon
    mount_image
    holds x 1
}

@test "SIGTERM is passed on and aborts, even if the command then succeeds" {
    spawn A
    send A 'txnfs run . -- sh -c "trap \"echo told; exit 0\" TERM; echo 2 > x; $GATE g & wait"'
    reached g
    kill "$(txnfs status "$MNT" --json | jq '.[0].pid')"
    ends A 143
    prints told
    holds x 1
}

@test "after kill -9 of run, the command's changes are refused" {
    spawn A
    send A 'txnfs run . -- sh -c "echo 2 > x; $GATE g; echo 2 > y; $GATE end"'
    reached g
    kill -9 "$(txnfs status "$MNT" --json | jq '.[0].pid')"
    ends A 137
    open g
    reached end
    holds x 1
    holds y 1
}

@test "Ctrl-C aborts" {
    on_terminal "txnfs run --retry 9 $MNT -- sh -c 'echo 2 > $MNT/x; $GATE g'"
    reached g
    press '\003'
    terminal_exits 130
    holds x 1
}

@test "a command that handles Ctrl-C goes on to commit" {
    on_terminal "txnfs run $MNT -- sh -c 'trap : INT; $GATE g; echo 2 > $MNT/x'"
    reached g
    press '\003'
    terminal_exits 0
    holds x 2
}

@test "a nested run leaves the decision to the outer one" {
    runs 0 'txnfs run . -- sh -c "echo 2 > x" && echo 2 > y'
    runs 4 'txnfs run . -- sh -c "echo 3 > x" && exit 4'
    runs 1 'echo 4 > y; txnfs run . -- false; exit 0'
    holds x 2
    holds y 2
}

@test "after a conflict in a nested run, only the outer one tries again" {
    hold_x_against_all
    runs 75 'txnfs run --retry 5 . -- sh -c "echo >> $WORK/seen; cat x"; echo $? >> "$WORK/inner"' \
        --retry 1
    equals "$(wc -l <"$WORK/seen")" 2
    equals "$(xargs <"$WORK/inner")" '75 75'
}

@test "a command that waits says for whom, on standard error" {
    begin A
    step A 'echo 2 > x; field id'
    local holder=$output
    spawn B
    spawn C
    waits B 'txnfs run . -- cat x 2> "$WORK/B.errors"'
    waits C 'txnfs run --read x . -- cat x 2> "$WORK/C.errors"'
    equals "$(<"$WORK/C.errors")" ''
    for name in B C; do
        eventually grep -q "waits for transaction $holder (bash, pid ${SHELL_PID[A]}).* on x " \
            "$WORK/$name.errors"
    done
    commit A
    resumes B 2
    resumes C 2
}
