#!/usr/bin/env bats
# Savepoints, and deadlock victims that lose only part of their work.
# shellcheck disable=SC2016

load helpers

setup() {
    mount_fresh
    seed x=10 y=20 z=30
}

@test "savepoints nest, and rolling back keeps the savepoint and drops later ones" {
    begin A
    step A 'echo 11 > x; ctl savepoint one; echo 12 > x; mkdir d; mv y d; ctl savepoint two; rm x'
    says A 'ctl rollback to two; cat x d/y' '12 20'
    says A 'ctl rollback to one; cat x y; ls' '11 20 x y z'
    fails A any 'ctl rollback to two'
    says A 'seq 100000 > x; ctl rollback to one; cat x; ctl commit' 11
    holds x 11
}

@test "release keeps the work and forgets the savepoint and later ones" {
    begin A
    step A 'ctl savepoint one; echo 11 > x; ctl savepoint two; echo 21 > y; ctl savepoint three'
    step A 'ctl release two'
    fails A any 'ctl rollback to two'
    fails A any 'ctl rollback to three'
    says A 'cat x y; ctl rollback to one; cat x y' '11 21 10 20'
}

@test "a name used again means the newest savepoint" {
    begin A
    step A 'ctl savepoint s; echo 11 > x; ctl savepoint s; echo 12 > x'
    says A 'ctl rollback to s; cat x; ctl release s; ctl rollback to s; cat x' '11 10'
}

@test "rolling back to an unknown savepoint changes nothing, and is no abort" {
    begin A
    step A 'echo 11 > x'
    fails A any 'ctl rollback to nowhere'
    step A 'field error'
    contains "$output" nowhere
    commit A
    holds x 11
}

@test "rolling back frees the locks taken since, and keeps the earlier ones" {
    begin A B C
    step A 'cat x; ctl savepoint s; echo 11 > x; echo 21 > y'
    waits B 'cat x y'
    step A 'ctl rollback to s'
    resumes B '10 20'
    commit B
    waits C 'echo 12 > x'
    commit A
    resumes C
}

@test "savepoints work in a named transaction" {
    spawn A
    says A 'ctl begin t; cd .txn/open/t; echo 11 > x; ctl savepoint s txn=t; echo 21 > y
        ctl rollback to s txn=t; ctl release s txn=t; cd "$MNT"; ctl commit t; cat x y' '11 20'
}

# Victim holds z from before savepoint one, and y from between one and two; Winner wants y.
lose_part() {
    begin Winner Victim
    step Winner 'for i in 1 2 3 4 5 6 7 8; do seq 5000 > work$i; done; echo 11 > x'
    step Victim 'echo 31 > z; ctl savepoint one; echo 21 > y; ctl savepoint two; echo 1 > new'
    waits Winner 'cat y'
    fails Victim EDEADLK 'cat x'
    resumes Winner 20
}

@test "a victim loses only what breaks the cycle, and goes on from the savepoint that ctl names" {
    lose_part
    says Victim 'field state; field savepoint' 'failed one'
    has_lock held exclusive z
    fails Victim ECANCELED 'echo 32 > z'
    fails Victim any 'ctl rollback to two'
    commit Winner
    says Victim 'ctl rollback to one; field state; cat x y z; ctl commit' 'active 11 20 31'
    holds z 31
    not test -e "$MNT/new"
}

@test "a victim that commits without rolling back loses everything" {
    lose_part
    fails Victim ECANCELED 'ctl commit'
    says Winner 'cat z' 30
}

@test "a victim whose contested lock precedes every savepoint loses them all" {
    begin Winner Victim
    step Winner 'for i in 1 2 3 4 5 6 7 8; do seq 5000 > work$i; done; echo 11 > x'
    step Victim 'echo 21 > y; ctl savepoint one'
    waits Winner 'cat y'
    fails Victim EDEADLK 'cat x'
    resumes Winner 20
    ctl_shows Victim savepoint ''
    fails Victim any 'ctl rollback to one'
    ctl_shows Victim state failed
}
