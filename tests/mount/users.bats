#!/usr/bin/env bats
# Under allow_other, .txn gives nobody what permissions deny, nor another user's transaction.
# shellcheck disable=SC2016

load helpers

as_user() { spawn "$1" setpriv --reuid "$2" --regid "$2" --clear-groups bash; }

setup() {
    ((EUID == 0)) || skip 'only root can become other users'
    mount_fresh allow_other
    seed public/x=10 closed/hidden-name=hidden-text secret=hidden-text notice=20
    chmod 777 "$MNT/public"
    chmod 666 "$MNT/public/x" "$MNT/closed/hidden-name"
    chmod 700 "$MNT/closed"
    chmod 600 "$MNT/secret"
    as_user Owner 60001
    as_user Other 60002
}

@test "users: the image is created with mode 0600" {
    equals "$(stat -c %a "$IMAGE")" 600
}

@test "users: permissions hold in the main tree, in a transaction and in every view" {
    local place command
    step Other 'ctl begin named; ctl begin frozen readonly'
    for place in 'cd .' 'ctl begin' 'cd .txn/open/named' 'cd ../frozen'; do
        step Other "$place"
        for command in 'cat secret' 'ls closed' 'cat closed/hidden-name'; do
            fails Other EACCES "$command"
        done
        for command in 'echo 1 > notice' 'rm -f notice' 'touch new' 'chmod 666 notice' \
            'setfattr -n user.k -v 1 notice' 'mv notice public'; do
            fails Other any "$command"
        done
        says Other 'cat notice' 20
    done
    step Other 'cd /; ctl commit; ctl commit named'
    holds notice 20
}

@test "users: what a user makes in a transaction is that user's" {
    step Owner 'ctl begin; mkdir public/d; ctl commit; ctl begin t; touch .txn/open/t/public/f
        ctl commit t'
    equals "$(stat -c %u:%g "$MNT"/public/{d,f} | uniq)" 60001:60001
}

@test "users: a permission that is withdrawn stops a reader whose caches are warm" {
    says Other 'cat notice public/x notice public/x' '20 10 20 10'
    begin Root
    step Root 'chmod 600 notice; chmod 700 public'
    says Other 'cat notice public/x' '20 10'
    commit Root
    fails Other EACCES 'cat notice'
    fails Other EACCES 'cat public/x'
}

@test "users: a permission that a transaction grants serves nobody before it commits" {
    begin Root
    step Root 'chmod 644 secret; chmod 755 closed; cat secret closed/hidden-name; ls -l closed'
    fails Other EACCES 'cat secret'
    fails Other EACCES 'cat closed/hidden-name'
}

@test "EPERM: only its user and root may enter, inspect or end a transaction" {
    local target words
    step Owner 'ctl begin t; echo 11 > .txn/open/t/public/x; ctl begin; cat notice > /dev/null; field id'
    local id=$output
    for target in t "$id"; do
        says Owner "cat .txn/open/$target/notice" 20
        for words in "commit $target" "abort $target" "restart $target" "savepoint s txn=$target" \
            "lock shared notice txn=$target" "revert public/x txn=$target"; do
            fails Other EPERM "ctl $words"
        done
        fails Other EPERM "cat .txn/open/$target/notice"
        fails Other EPERM "ls .txn/open/$target/"
        fails Other EPERM "echo 1 > .txn/open/$target/public/z"
    done
    fails Other EPERM "ctl abort pid=${SHELL_PID[Owner]}"
    ctl_shows Owner state active
    holds .txn/open/t/public/x 11
    echo commit t >"$MNT/.txn/ctl"
    holds public/x 11
}

@test "EPERM: nobody begins a transaction for another user's process" {
    step Owner :
    fails Other EPERM "ctl begin pid=${SHELL_PID[Owner]}"
    ctl_shows Owner state none
}

@test "users: reports show nothing of another user's transaction" {
    remount allow_other,history
    begin Root Waiter
    step Root 'cd "$MNT"; ctl begin hidden-transaction; echo 1 > closed/hidden-name'
    waits Waiter 'cat closed/hidden-name'
    step Other 'cd "$MNT/.txn"; cat status locks history waits deadlocks ctl; ls open'
    not contains "$output" hidden
    contains "$(<"$MNT/.txn/locks")" hidden-name
}

@test "users: nobody locks by hand what permissions deny" {
    local claim
    for claim in 'shared secret' 'exclusive notice' 'shared closed' 'shared closed/hidden-name' \
        'shared closed/absent' 'exclusive .'; do
        step Other 'ctl begin'
        fails Other EACCES "ctl lock $claim"
        step Other 'ctl abort'
    done
    fails Other EACCES 'ctl begin read=secret'
    fails Other EACCES 'ctl begin write=notice'
    step Other 'ctl begin; ctl lock shared notice; ctl lock exclusive public/x'
}

@test "users: an open that permissions refuse takes no exclusive lock" {
    step Other 'ctl begin'
    fails Other EACCES 'echo 1 > notice'
    begin Root
    says Root 'cat notice' 20
}

@test "users: a snapshot keeps its permissions, and others cannot restore or delete it" {
    echo snapshot create s >"$MNT/.txn/ctl"
    seed notice=21
    fails Other EACCES 'cat .txn/snapshots/s/secret'
    fails Other EPERM 'ctl snapshot restore s'
    fails Other EPERM 'ctl snapshot delete s'
    holds notice 21
}

@test "users: a descendant stays in the transaction whatever user it becomes" {
    begin Root
    step Root 'echo 11 > public/x'
    spawn_from Root Child setpriv --reuid 60002 --regid 60002 --clear-groups bash
    says Child 'cat public/x; echo 1 > public/new' 11
    fails Child EACCES 'cat secret'
    lists public x
    commit Root
    lists public 'new x'
}

@test "users: copying a transaction's stamp gives no way into it" {
    begin Owner
    step Owner 'echo uncommitted > public/x; ulimit -Sx'
    local stamp=$output
    says Other "(ulimit -Sx $stamp && cat public/x)" 10
    attempt Other "(ulimit -Sx $stamp && ctl begin; ctl abort)"
    commit Owner
    holds public/x uncommitted
}

@test "users: a write drops file capabilities, executable or not" {
    setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 "$MNT/public/x"
    step Other 'echo more >> public/x'
    not getfattr -n security.capability "$MNT/public/x"
}
