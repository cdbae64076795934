#!/usr/bin/env bats
# Locks by hand, conservative begin, and early release.
# shellcheck disable=SC2016

load helpers

setup() {
    mount_fresh
    seed x=10 y=20 d/e/z=30
}

@test "lock: shared admits readers and stops writers; exclusive stops both" {
    begin A B C
    step A 'ctl lock shared x; ctl lock exclusive y'
    has_lock held exclusive y
    says B 'ctl lock shared x; cat x' 10
    waits B 'echo 11 > x'
    waits C 'cat y'
    holds y 20
    commit A
    resumes B
    resumes C 20
}

@test "lock: a directory's lock covers its subtree and nothing beside it" {
    spawn O
    begin A B
    step A 'ctl lock exclusive d'
    step B 'echo 11 > x'
    waits B 'cat d/e/z'
    waits O 'echo 1 > d/e/new'
    step A 'echo 31 > d/e/z; ctl commit'
    resumes B 31
    resumes O
}

@test "lock: a directory's lock reaches a process that is already inside the subtree" {
    spawn O
    step O 'cd d/e; exec 4>> z'
    begin A
    step A 'ctl lock shared d'
    waits O 'echo 31 >&4'
    commit A
    resumes O
}

@test "lock: a directory's lock waits for work in its subtree" {
    begin A B
    step A 'cat d/e/z'
    step B 'ctl lock shared d; ctl commit; ctl begin'
    step A 'echo 31 > d/e/z'
    waits B 'ctl lock shared d'
    commit A
    resumes B
}

@test "lock: paths may be quoted or absolute, several at once, for a named transaction" {
    seed 'two words=1' $'tab\there=2' 'Case;=3'
    spawn A
    step A "ctl begin t; ctl lock exclusive \"'two words'\" '\"tab\\there\"' '\"Case;\"' $MNT/x txn=t"
    has_lock held exclusive 'two words'
    has_lock held exclusive 'tab\\there'
    has_lock held exclusive 'Case;'
    has_lock held exclusive x
    fails A any 'ctl lock shared /etc txn=t'
    fails A any 'ctl lock shared ../image txn=t'
}

@test "lock: locks by hand take part in deadlock detection" {
    begin A B
    step A 'seq 20000 > x'
    step B 'ctl lock exclusive d'
    waits A 'cat d/e/z'
    fails B EDEADLK 'ctl lock shared x'
    resumes A 30
}

@test "conservative begin: it waits holding nothing, then has all its locks" {
    spawn B
    begin A C
    step A 'echo 21 > y'
    waits B 'ctl begin write=x read=y'
    not has_lock held exclusive x
    says C 'cat x; ctl commit' 10
    commit A
    resumes B
    has_lock held exclusive x
    has_lock held shared y
    step B 'cat y > x; ctl commit'
    holds x 21
}

@test "conservative begin: a directory declares its subtree" {
    spawn A
    says A 'ctl begin write=d; cat d/e/z; mkdir d/new; mv d/e/z d/new; ls d; ctl commit' '30 e new'
    holds d/new/z 30
}

@test "conservative begin: touching anything undeclared fails" {
    local command
    spawn A
    for command in 'cat d/e/z' 'echo 21 > y' 'echo 1 > new' 'ls d'; do
        step A 'ctl begin write=x read=y'
        fails A ENOLCK "$command"
        step A 'ctl abort'
    done
    holds y 20
}

@test "txnfs run takes the options of begin" {
    spawn A
    step A 'txnfs run --write=x --read=y . -- sh -c "cat y > x"'
    holds x 20
    fails A ENOLCK 'txnfs run --write=x . -- cat y'
    says A 'txnfs run --isolation=snapshot . -- sh -c "cat x; wc -l < .txn/locks"' '20 1'
}

@test "unlock: it frees what was only read, and no new lock is granted afterwards" {
    begin A B
    step A 'cat x; echo 21 > y'
    waits B 'echo 11 > x'
    step A 'ctl unlock x'
    resumes B
    commit B
    fails A ENOLCK 'cat d/e/z'
    fails A ENOLCK 'cat x'
    fails A ENOLCK 'ctl lock shared d'
    step A 'echo 22 >> y'
    says A 'ctl commit; cat x y' '11 21 22'
}

@test "downgrade: readers go on, writers still wait, and there is no way back" {
    begin A B
    step A 'ctl lock exclusive x'
    waits B 'cat x'
    step A 'ctl downgrade x'
    resumes B 10
    fails A ENOLCK 'echo 11 > x'
    waits B 'echo 12 > x'
    commit A
    resumes B
}

@test "unlock: by default what was written cannot be released, and the error names the option" {
    begin A
    step A 'echo 11 > x'
    fails A EBUSY 'ctl unlock x'
    fails A EBUSY 'ctl downgrade x'
    step A 'field error'
    contains "$output" release=early
    fails A any 'ctl unlock y'
    has_lock held exclusive x
    says A 'cat y; ctl commit' 20
}

# Leaves B having read A's uncommitted x=11.
read_early() {
    remount release=early
    begin A B
    step A "echo 11 > x; ctl $1 x"
    says B 'cat x' 11
    holds x 10
}

@test "early release: the reader of an uncommitted write commits only after the writer" {
    read_early unlock
    step B 'echo 12 >> x'
    send B 'ctl commit'
    eventually grep -q $'\twaiting\t' "$MNT/.txn/status"
    holds x 10
    commit A
    resumes B
    says A 'cat x' '11 12'
}

@test "early release: the writer's abort cascades through every reader" {
    read_early downgrade
    step B 'echo 21 > y; ctl unlock y'
    begin C
    says C 'cat y; echo 1 > new' 21
    step A 'ctl abort'
    says B 'field state; cat x' 'failed 10'
    fails C ECANCELED 'ctl commit'
    says C 'cat x y; ls' '10 20 d x y'
}

@test "early release: snapshots see only commits, and outside changes wait for the writer" {
    read_early unlock
    spawn O
    says O 'ctl begin readonly; cat x; ctl commit' 10
    step B 'ctl abort'
    waits O 'echo 12 >> x'
    step A 'ctl abort'
    resumes O
    says O 'cat x' '10 12'
}

@test "conservative: a named transaction can do nothing while its begin waits" {
    spawn A
    spawn B
    step A 'ctl begin two; echo 1 > .txn/open/two/b'
    waits B 'ctl begin one write=b'
    fails A ENOLCK 'put .txn/open/one/a 1'
    fails A EBUSY 'put .txn/ctl commit one'
    step A 'echo 2 > .txn/open/two/a; ctl commit two'
    resumes B
}
