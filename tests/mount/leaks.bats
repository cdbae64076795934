#!/usr/bin/env bats
# F9: ways in which a script's second half could get out of its transaction, and must not.
# shellcheck disable=SC2016

load helpers

@test "a child whose begin was refused cannot commit the outer transaction" {
    spawn A
    step A 'ctl begin isolation=snapshot; echo 1 > a'
    spawn_from A Child
    fails Child EINVAL 'put .txn/ctl begin isolation=serializable'
    fails Child EINVAL 'put .txn/ctl commit'
    step A 'echo 1 > b; ctl abort'
    lists . ''
}

@test "a nested script that says commit, then abort, leaves the outer one active" {
    begin A
    spawn_from A Child
    step Child 'ctl begin write=a; echo 1 > a; ctl commit; ctl abort'
    ctl_shows A state active
    commit A
    lists . a
}

@test "a process that outlives an abort cannot get out by beginning its own transaction" {
    begin A
    spawn_from A Child
    kill_shell A
    eventually has_transactions 0
    step Child 'ctl begin'
    fails Child ECANCELED 'put b 1'
    fails Child ECANCELED 'put .txn/ctl commit'
    step Child 'ctl abort'
    fails Child ECANCELED 'put b 1'
    step Child 'ctl abort; echo 1 > free'
    lists . free
}

@test "a refused begin leaves a failed transaction's owner refused" {
    begin A
    step A 'field id'
    echo "abort $output" >"$MNT/.txn/ctl"
    fails A EINVAL 'put .txn/ctl begin write=../x'
    fails A ECANCELED 'put b 1'
}

@test "a background job's abort fails the transaction but does not free its owner" {
    begin A
    step A 'echo 1 > a; (ctl abort) & wait'
    fails A ECANCELED 'put b 1'
    step A '(ctl abort); echo 1 > free'
    lists . free
}

@test "a process that outlives an abort is still refused after a crash" {
    begin A
    spawn_from A Child
    step A 'ctl abort'
    crash_and_remount
    fails Child ECANCELED 'put "$MNT/b" 1'
    step A 'echo 1 > "$MNT/free"'
    lists . free
}

@test "a failed transaction cannot delete a snapshot" {
    echo 'snapshot create s' >"$MNT/.txn/ctl"
    begin A
    step A 'field id'
    echo "abort $output" >"$MNT/.txn/ctl"
    fails A ECANCELED 'put .txn/ctl snapshot delete s'
    lists .txn/snapshots s
}
