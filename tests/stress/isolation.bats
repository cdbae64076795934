#!/usr/bin/env bats
# Racing clients, judged by what they saw.

load helpers

is_serializable() {
    mount_under "$1"
    measure race "$MNT" "$(count 2 60)"
    has_transactions 0
    equals "$(wc -l <"$MNT/.txn/locks")" 1
}

stays_fresh() {
    mount_under "$1"
    measure fresh "$MNT" "$(count 25 2000)"
}

@test "no dependency cycle under deadlock=detect" { is_serializable deadlock=detect; }
@test "no dependency cycle under deadlock=wait-die" { is_serializable deadlock=wait-die; }
@test "no dependency cycle under deadlock=wound-wait" { is_serializable deadlock=wound-wait; }
@test "no dependency cycle under deadlock=no-wait" { is_serializable deadlock=no-wait; }
@test "no dependency cycle under deadlock=cautious" { is_serializable deadlock=cautious; }
@test "no dependency cycle under deadlock=timeout" { is_serializable deadlock=timeout; }
@test "no dependency cycle under protocol=timestamp" { is_serializable protocol=timestamp; }
@test "no dependency cycle under protocol=thomas" { is_serializable protocol=thomas; }
@test "no dependency cycle under protocol=optimistic" { is_serializable protocol=optimistic; }
@test "no dependency cycle under protocol=multiversion" { is_serializable protocol=multiversion; }

@test "the judge finds a cycle at read-committed" {
    mount_under deadlock=detect
    run race "$MNT" 20 isolation=read-committed
    equals "$status" 1
    contains "$output" 'fault: dependency cycle'
}

@test "the history of a race analyses as serializable and strict" {
    mount_fresh history
    measure race "$MNT" "$(count 2 20)"
    cp "$MNT/.txn/history" "$WORK/history"
    not grep -q '^# truncated' "$WORK/history"
    (($(grep -oE '\bc[0-9]+\b' "$WORK/history" | wc -l) >= $(statistic commits) / 2))
    run txnfs analyze "$WORK/history"
    output=$(grep -E '^(conflict-serializable|strict):' <<<"$output")
    contains "$output" 'conflict-serializable: yes' 'strict: yes'
}

@test "no cache shows what a commit replaced, under locking" { stays_fresh protocol=locking; }
@test "no cache shows what a commit replaced, under optimistic" { stays_fresh protocol=optimistic; }

# stays_in_sight PATH CHANGE: the change is made and aborted again and again, while a reader looks.
# shellcheck disable=SC2016
stays_in_sight() {
    mount_under protocol=locking
    seed d/x=1 e/x=1
    spawn A
    spawn Reader
    send Reader "misses=0
        until [[ -e \$WORK/over ]]; do [[ -e \$MNT/$1 ]] || ((misses += 1)); done; echo \$misses"
    step A "for i in {1..$(count 60 5000)}; do ctl begin; $2; ctl abort; done; : > \"\$WORK/over\""
    resumes Reader 0
}

@test "an uncommitted unlink never hides a file" { stays_in_sight d/x 'rm d/x'; }
@test "an uncommitted rmdir never hides a file" { stays_in_sight d/x 'rm -r d'; }
@test "an uncommitted rename never hides a file" { stays_in_sight d/x 'mv d e/moved'; }
