#!/usr/bin/env bats
# F3 to F5: the kernel's own locks and entries, which no transaction may trip over.
# shellcheck disable=SC2016

load helpers

@test "an append that waited for the file's removal creates it, though it must wait again" {
    local words
    spawn Appender
    for words in checkpoint begin; do
        seed d/f=old
        begin Remover Lister
        step Remover 'rm d/f'
        step Appender "ctl $words"
        waits Appender 'echo new >> d/f'
        waits Lister 'ls d'
        commit Remover
        resumes Lister ''
        commit Lister
        resumes Appender
        [[ $words != begin ]] || commit Appender
        holds d/f new
    done
}

@test "reading a directory does not wait for a debt, with the directory locked" {
    seed d/old=1
    begin Creator
    step Creator 'echo 1 > new'
    spawn Reader call
    step Reader 'control begin + open d read'
    fails Reader ENOENT 'truncate new 0'
    says Reader count 1
}

@test "a waiting change to a symbolic link does not keep its holder from removing it" {
    ln -s target "$MNT/l"
    spawn Outside
    begin A
    says A 'readlink l' target
    waits Outside 'touch -h l'
    step A 'rm l'
    commit A
    resumes_failing Outside ENOENT
}

@test "a directory that moved unseen by the kernel can be renamed" {
    mkdir -p "$MNT"/{a/d,a/e,b,c}
    spawn A
    step A 'ctl begin t; mv .txn/open/t/a/d .txn/open/t/b/d; ctl commit t; call rename b/d c/d plain'
    step A 'ctl begin; mv a/e b/e; ctl abort; call rename a/e c/e plain'
    lists c 'd e'
}

@test "getcwd follows a directory that a commit moved, and survives an aborted removal" {
    mkdir -p "$MNT"/{a/d,b}
    spawn A
    spawn Inside
    step Inside 'cd a/d'
    step A 'ctl begin t; mv .txn/open/t/a/d .txn/open/t/b/d; ctl commit t; ls b/d'
    says Inside 'call getcwd' "$MNT/b/d"
    step A 'ctl begin; rmdir b/d; ctl abort; ls b/d'
    says Inside 'echo 1 > x; call getcwd' "$MNT/b/d"
}

@test "a killed daemon leaves no process behind" {
    local guard
    guard=$(pgrep -P "$DAEMON_PID" -x fuse-guard)
    kill_daemon
    eventually has_exited "$guard"
}
