#!/usr/bin/env bats
# Real trees and crowds.
# shellcheck disable=SC2016

load helpers

export STEP_TIMEOUT_S=100

@test "the header tree, copied by one transaction, matches after kill -9" {
    begin A
    step A 'cp -a /usr/include .; ctl commit'
    crash_and_remount
    diff -r --no-dereference /usr/include "$MNT/include"
}

@test "the header tree, killed before commit, leaves no trace and no leaked space" {
    local before
    spawn A
    step A 'echo 1 > x; ctl checkpoint'
    before=$(statistic used_bytes)
    step A 'ctl begin; cp -a /usr/include . && ctl checkpoint'
    kill_daemon
    image_is_sound
    mount_image
    lists . x
    echo checkpoint >"$MNT/.txn/ctl"
    (($(statistic used_bytes) <= before + 65536))
}

@test "this repository is cloned and built inside the mount" {
    begin A
    step A "git clone -q --no-local '$REPOSITORY' clone && ctl commit"
    step A 'env -u MAKEFLAGS make -s -j2 -C clone BUILD=build CFLAGS=-O0'
    step A 'clone/build/txnfs --version && git -C clone status --porcelain'
    equals "$output" "$(txnfs --version)"
}

@test "with 100 processes waiting on one lock, its holder can list, create, rename and commit" {
    seed d/x=start e/y=0
    spawn Crowd
    begin A
    step A 'echo holder >> d/x'
    send Crowd 'for i in $(seq 50); do
        echo outside$i >> d/x &
        (ctl begin && echo inside$i >> d/x && ctl commit) &
    done; wait'
    await_waiters 100
    says A 'ls d; echo 1 > d/new; mv d/new d/renamed; mv e/y d; ls d; ctl commit' 'x renamed x y'
    resumes Crowd ''
    equals "$(sort -u "$MNT/d/x" | wc -l)" 102
}

@test "with 100 processes waiting to create in its directory, the holder can do the same" {
    seed d/x=0 e/y=0
    spawn Crowd
    begin A
    step A 'ls d'
    send Crowd 'for i in $(seq 50); do
        echo 1 > d/outside$i &
        (ctl begin && mkdir d/inside$i && ctl commit) &
    done; wait'
    await_waiters 100
    says A 'ls d; echo 1 > d/new; mv d/new d/renamed; mv e/y d; ls d; ctl commit' 'x renamed x y'
    resumes Crowd ''
    equals "$(find "$MNT/d" -mindepth 1 | wc -l)" 103
}
