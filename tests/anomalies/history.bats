#!/usr/bin/env bats
# What a mount tells of its transactions: .txn/history, .txn/waits and .txn/deadlocks.
# shellcheck disable=SC2016,SC2154  # steps expand in their own shells, and set output
load ../mount/helpers

setup() { mount_fresh history; }

analysis() { txnfs analyze "$MNT/.txn/history"; }
recorded() { grep -v '^#' "$MNT/.txn/history" | paste -sd ' '; }
id_of() { step "$1" 'field id' && echo "$output"; }

# A quote, a tab, a newline, a terminal escape, a backslash, and what looks like steps.
export HOSTILE=$'a"b\tc\nd\e[2J\\) c9 w9(x'
HOSTILE_ESCAPED='a"b\tc\nd\x1b[2J\\) c9 w9(x'

has_no_control_characters() { not grep -q '[[:cntrl:]]' "$1"; }

@test "the history gives reads, writes, commits and aborts as they took effect" {
    seed x=10 y=20
    begin A B
    a=$(id_of A) b=$(id_of B)
    step A 'cat x'
    waits B 'echo 11 > x'
    step A 'echo 21 > y; ctl commit'
    resumes B
    step B 'ctl abort'
    contains "$(recorded)" "r$a(x) w$a(y) c$a w$b(x) a$b"
}

@test "without the option, the history says how to get one" {
    remount ''
    seed x=1
    equals "$(<"$MNT/.txn/history")" '# no history is kept; mount with -o history'
}

@test "a concurrent run of transfers analyses as serializable and strict" {
    local worker pids=()
    seed a0=100 a1=100 a2=100
    # Each round starts with everyone queued behind one holder, so the transactions do overlap.
    for _ in 1 2 3; do
        begin A
        step A 'echo 100 > a0; echo 100 > a1; echo 100 > a2'
        for worker in 0 1 2 3 4 5; do
            txnfs run --retry 100 "$MNT" -- sh -ec \
                'read -r a <"$1"; read -r b <"$2"; echo $((a - 1)) >"$1"; echo $((b + 1)) >"$2"' \
                sh "$MNT/a$((worker % 3))" "$MNT/a$(((worker + 1) % 3))" 2>/dev/null 3>&- &
            pids[worker]=$!
        done
        await_waiters 6
        commit A
        for worker in "${pids[@]}"; do wait "$worker"; done
        equals "$(cat "$MNT"/a? | xargs)" '100 100 100'
    done
    (($(statistic deadlocks) > 0))
    (($(grep -oE '\bc[0-9]+' "$MNT/.txn/history" | wc -l) >= 21))
    contains "$(analysis)" 'conflict-serializable: yes' 'recoverable: yes' 'strict: yes'
}

@test "a lost update under read-committed does not analyse as serializable" {
    seed x=10
    spawn A
    spawn B
    step A 'ctl begin isolation=read-committed; read -r n < x'
    step B 'ctl begin isolation=read-committed; read -r n < x'
    a=$(id_of A) b=$(id_of B)
    step A 'echo $((n + 1)) > x; ctl commit'
    step B 'echo $((n + 2)) > x; ctl commit'
    holds x 12
    contains "$(analysis)" "conflict-serializable: no (cycle T$a -> T$b -> T$a" 'view-serializable: no'
}

@test "a read that is not of the latest version names the one it saw" {
    seed x=10
    begin A
    a=$(id_of A)
    step A 'echo 11 > x; ctl commit'
    spawn R
    step R 'ctl begin readonly'
    begin B
    r=$(id_of R) b=$(id_of B)
    step B 'echo 12 > x; ctl commit'
    says R 'cat x' 11
    commit R
    contains "$(recorded)" "w$b(x) c$b r$r(x@$a) c$r"
    contains "$(analysis)" 'conflict-serializable: yes' "T$a T$r T$b"
}

@test "a history that has lost its beginning says so, and stays bounded" {
    local long deep=$MNT
    printf -v long 'n%.0s' {1..250}
    for _ in {1..14}; do deep+=/$long; done
    mkdir -p "$deep"
    not grep -q truncated "$MNT/.txn/history"
    # Each write of a file is recorded with its whole path, so 5,500 of them pass 16 MiB.
    dd if=/dev/zero of="$deep/x" bs=1 count=5500 status=none
    cp "$MNT/.txn/history" "$WORK/history"
    contains "$(head -n 1 "$WORK/history")" '# truncated'
    (($(stat -c %s "$WORK/history") < 17 << 20))
    contains "$(txnfs analyze --limit 1 "$WORK/history" 2>&1 | cut -c -200)" \
        'the history is truncated' 'conflict-serializable: yes'
}

@test "a hostile name stays one item of the history" {
    begin A
    a=$(id_of A)
    step A 'echo 1 > "$HOSTILE"; ctl commit'
    has_no_control_characters "$MNT/.txn/history"
    txnfs analyze --json "$MNT/.txn/history" >"$WORK/json"
    jq -e --arg name "$HOSTILE" --arg writer "T$a" \
        '."serial-order" == [$writer] and any(.. | .item?; . == $name)' "$WORK/json"
}

@test "waits draws who waits for whom, and is empty again afterwards" {
    seed x=1
    begin A B C
    a=$(id_of A) b=$(id_of B) c=$(id_of C)
    step A 'echo 2 > x'
    waits B 'echo 3 > x'
    waits C 'cat x'
    contains "$(<"$MNT/.txn/waits")" 'digraph waits {' "T$a [label=\"T$a\\nprocess ${SHELL_PID[A]}\"];"
    equals "$(grep -F -- '->' "$MNT/.txn/waits")" "  T$b -> T$a [label=\"x\"];
  T$c -> T$a [label=\"x\"];
  T$c -> T$b [label=\"x\", style=dashed];"
    commit A
    resumes B
    commit B
    resumes C 3
    commit C
    equals "$(<"$MNT/.txn/waits")" $'digraph waits {\n}'
}

@test "deadlocks gives the cycle with its paths and processes, and why the victim was chosen" {
    seed x=1 d/y=1
    equals "$(<"$MNT/.txn/deadlocks")" ''
    begin A B
    a=$(id_of A) b=$(id_of B)
    step A 'echo 2 > x'
    step B 'head -c 100000 /dev/zero > d/y'
    waits A 'cat d/y'
    step B 'echo 3 > x'
    resumes_failing A EDEADLK
    equals "$(<"$MNT/.txn/deadlocks")" "deadlock 1: the victim was transaction $a, which was the cheapest to redo
  transaction $a (process ${SHELL_PID[A]}) waited for transaction $b: shared lock on d/y
  transaction $b (process ${SHELL_PID[B]}) waited for transaction $a: exclusive lock on x"
}

@test "a hostile name breaks neither the graph nor the list of deadlocks" {
    seed x=1 "$HOSTILE=1"
    begin A B
    a=$(id_of A) b=$(id_of B)
    step A 'echo 2 > x'
    step B 'echo 2 > "$HOSTILE"'
    waits A 'echo 3 > "$HOSTILE"'
    has_no_control_characters "$MNT/.txn/waits"
    label=${HOSTILE_ESCAPED//\\/\\\\}
    equals "$(grep -F -- '->' "$MNT/.txn/waits")" "  T$a -> T$b [label=\"${label//\"/\\\"}\"];"
    attempt B 'echo 3 > x'
    collect A
    has_no_control_characters "$MNT/.txn/deadlocks"
    equals "$(wc -l <"$MNT/.txn/deadlocks")" 3
    contains "$(<"$MNT/.txn/deadlocks")" "exclusive lock on $HOSTILE_ESCAPED"
}
