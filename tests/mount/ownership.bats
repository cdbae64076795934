#!/usr/bin/env bats
# Promises 8 to 10, and begin: which processes and descriptors belong to a transaction.
# shellcheck disable=SC2016

load helpers

@test "begin: through a one-shot helper, the owner is the shell that ran it" {
    local command
    spawn A
    for command in 'env echo begin > .txn/ctl' '/bin/echo begin > .txn/ctl' \
        'env printf "begin\n" > .txn/ctl' 'echo begin | tee .txn/ctl' \
        'echo begin | cat > .txn/ctl' 'txnfs begin'; do
        step A "$command"
        step A 'echo 1 > x'
        lists . ''
        step A "${command//begin/commit}"
        rm "$MNT/x"
    done
}

@test "begin: pid=N names the owner outright" {
    spawn A
    spawn B
    step B "ctl begin pid=${SHELL_PID[A]}"
    ctl_shows B state none
    step A 'echo 1 > x'
    lists . ''
    commit A
    holds x 1
}

@test "begin: what the owner starts afterwards is inside, and what it started before is not" {
    spawn A
    spawn_from A Before
    begin A
    spawn_from A After
    step Before 'echo 1 > before'
    step After 'echo 1 > after'
    step A '(echo 1 > subshell); echo 1 | cat > pipeline; setsid -w sh -c "echo 1 > session"'
    lists . before
    commit A
    lists . 'after before pipeline session subshell'
}

@test "begin: a descendant stays inside when its parent exits" {
    begin A
    spawn_from A Parent
    spawn_from Parent Orphan
    kill_shell Parent
    step Orphan 'echo 1 > x'
    lists . ''
    commit A
    holds x 1
}

@test "begin: all threads of the owner are inside" {
    spawn P call
    step P 'thread control begin'
    step P 'open first write,create + close'
    step P 'thread open second write,create + close'
    lists . ''
    step P 'thread control commit'
    lists . 'first second'
}

@test "begin: EALREADY from the owner leaves its transaction as it was" {
    begin A
    step A 'echo 1 > x; field id'
    local id=$output
    fails A EALREADY 'put .txn/ctl begin'
    fails A any 'ctl begin'
    says A 'field state; field id; cat x' "active $id 1"
    commit A
    holds x 1
}

@test "promise 8: when the owner exits or is killed, its transaction aborts and frees its locks" {
    seed x=10
    begin Exits Killed B
    step Exits 'echo 11 > x'
    waits Killed 'cat x; echo 12 > x'
    send Exits 'exit 0'
    resumes Killed 10
    waits B 'cat x'
    kill_shell Killed
    resumes B 10
    has_transactions 1
}

@test "promise 8: a process that worked in it and outlives the owner stays refused" {
    begin A
    spawn_from A Child
    step Child 'echo 1 > first'
    kill_shell A
    eventually not has_lock held exclusive first
    fails Child ECANCELED 'echo 2 > second'
    fails Child ECANCELED 'mkdir second'
    lists . ''
}

@test "promise 8: a process that worked in it and outlives an abort stays refused" {
    begin A
    spawn_from A Child
    step Child 'echo 1 > first'
    step A 'ctl abort; echo 1 > free'
    fails Child ECANCELED 'echo 2 > second'
    step A 'ctl begin'
    fails Child ECANCELED 'echo 2 > second'
    commit A
    lists . free
}

@test "promise 8: a process that outlives a commit goes on outside" {
    begin A
    spawn_from A Child
    step Child 'echo 1 > first'
    commit A
    step Child 'echo 2 > second'
    lists . 'first second'
}

@test "promise 8: under txnfs run, a descendant that never touched the mount is refused too" {
    spawn Script txnfs run "$MNT" -- "${TEST_SHELL:-bash}"
    step Script 'cd /'
    spawn_from Script Late env "MNT=$WORK" "${TEST_SHELL:-bash}"
    send Script 'exit 3'
    eventually has_exited "${SHELL_PID[Script]}"
    fails Late ECANCELED 'echo 1 > mnt/x'
    lists . ''
}

@test "promise 8: under txnfs run, descendants are refused even if run is killed" {
    spawn Script txnfs run "$MNT" -- "${TEST_SHELL:-bash}"
    step Script 'echo 1 > first'
    spawn_from Script Late env "MNT=$WORK" "${TEST_SHELL:-bash}"
    kill_shell Script
    eventually not has_lock held exclusive first
    fails Late ECANCELED 'echo 1 > mnt/x'
    fails Late ECANCELED 'sh -c "echo 1 > mnt/x"'
    lists . ''
}

@test "promise 9: an inner commit leaves the decision to the outer transaction" {
    local inner='ctl begin && field depth && echo 1 > inner && ctl commit'
    begin A
    says A "($inner)" 2
    lists . ''
    says A 'cat inner; field state; field depth' '1 active 1'
    step A 'ctl abort'
    lists . ''
    says A "ctl begin; (ctl begin && ($inner) && ctl commit)" 3
    lists . ''
    commit A
    holds inner 1
}

@test "promise 9: an inner abort fails the whole" {
    begin A
    step A 'echo 1 > outer; (ctl begin; echo 1 > inner; ctl abort)'
    ctl_shows A state failed
    fails A ECANCELED 'echo 2 > outer'
    fails A ECANCELED 'put .txn/ctl commit'
    lists . ''
}

@test "promise 9: the death of an inner owner fails the whole, however soon commit follows" {
    begin A
    fails A ECANCELED 'echo 1 > outer; (ctl begin; echo 1 > inner); put .txn/ctl commit'
    lists . ''
}

@test "promise 9: txnfs run nests, and an inner owner's second begin is EALREADY" {
    begin A
    step A 'txnfs run . -- touch x'
    spawn_from A Inner
    step Inner 'ctl begin'
    fails Inner EALREADY 'put .txn/ctl begin'
    commit Inner
    lists . ''
    commit A
    lists . x
}

@test "promise 10: after commit a descriptor still reads, and writing gets ESTALE" {
    seed x=10
    begin A
    step A 'exec 4>> x 5< x; echo 11 >&4; ctl commit'
    fails A ESTALE 'env echo 12 >&4'
    says A 'cat <&5' '10 11'
    step A 'ctl begin'
    fails A ESTALE 'env echo 12 >&4'
    says A 'ctl commit; cat x' '10 11'
}

@test "promise 10: after abort any use of a descriptor gets ESTALE" {
    seed x=10
    seq 50000 >"$MNT/big"
    begin A
    step A 'exec 4>> x 5< x 6< big; echo 11 >&4; cat x big > /dev/null; ctl abort'
    fails A ESTALE 'env echo 12 >&4'
    fails A ESTALE 'head -c 1 <&5'
    fails A ESTALE 'head -c 1 <&6'
    holds x 10
}

@test "promise 10: a descriptor opened outside stays outside" {
    seed log=0
    spawn A
    step A 'exec 4>> log; ctl begin; echo 1 >&4'
    equals "$(xargs <"$MNT/log")" '0 1'
    says A 'ctl abort; echo 2 >&4; cat log' '0 1 2'
}

@test "promise 10: stores through a shared mapping commit and abort with the rest" {
    seed x=aaaa
    spawn P call
    step P 'control begin + open x write + map 4 + poke 0 bb + msync + poke 2 cc'
    holds x aaaa
    step P 'control abort + unmap'
    holds x aaaa
    attempt P 'close'
    step P 'control begin + open x write + map 4 + close + poke 1 dd + control commit'
    holds x adda
    crash_and_remount
    holds x adda
}

@test "promise 10: a store through a mapping after commit does not reach the file" {
    seed x=aaaa
    spawn P call
    step P 'control begin + open x write + map 4 + poke 0 bb + control commit'
    attempt P 'poke 2 cc + msync'
    holds x bbaa
}

@test "promise 10: fsync succeeds and commits nothing" {
    seed x=10
    begin A
    step A 'echo 11 > x; sync x .; sync -d x'
    ctl_shows A state active
    holds x 10
    crash_and_remount
    holds x 10
}
