#!/usr/bin/env bats
# Dropping paths from a transaction, on a real mount and so through the kernel's caches.
# shellcheck disable=SC2016,SC2154

load images

@test "revert: content, attributes, a creation and a deletion go back; the rest commits" {
    seed edited=1 gone=2 kept=3
    local before
    before=$(stat -c '%i %a %y' "$MNT/edited" "$MNT/gone")
    begin A
    step A 'echo 10 > edited; chmod 600 edited; setfattr -n user.a -v 1 edited; rm gone
        echo 4 > new; echo 30 > kept; cat *'
    step A 'txnfs revert . edited gone new'
    says A 'ls; cat edited gone; getfattr -d edited' 'edited gone kept 1 2'
    says A 'txnfs diff --name-status' $'M\tkept'
    commit A
    lists . 'edited gone kept'
    holds kept 30
    equals "$(stat -c '%i %a %y' "$MNT/edited" "$MNT/gone")" "$before"
}

@test "revert: either end undoes a rename, and brings back what it overwrote" {
    seed a=1 b=2 d/f=3
    begin A
    local end
    for end in a b; do
        step A "mv a b; echo 9 >> b; ctl revert $end"
        says A 'cat a b' '1 2'
    done
    for end in d e; do
        step A "mv d e; touch e/new; ctl revert $end"
        says A 'ls . d' '.: a b d  d: f'
    done
    commit A
}

@test "revert: a directory takes all under it, and a file moved in goes home" {
    populate "$MNT"
    manifest "$MNT" >"$WORK/before"
    begin A
    step A 'rm -r deep; mkdir -p new/er; mv sparse new/er; ctl revert deep new'
    says A 'txnfs diff --name-status' ''
    commit A
    manifest "$MNT" | diff "$WORK/before" -
}

@test "revert: a new hard link goes alone" {
    seed a=1
    begin A
    step A 'ln a b; echo 2 > a; ctl revert b'
    says A 'ls; cat a; stat -c %h a' 'a 2 1'
    step A 'ln a b; ctl revert a'
    says A 'cat a b; stat -c %h a' '1 1 2'
    commit A
}

@test "revert: a refusal changes nothing and says what to revert first" {
    seed a=1 d/f=2
    begin A
    step A 'mv a b; echo new > a; rm -r d'
    fails A any 'txnfs revert . b'
    contains "$output" 'revert "a" first'
    fails A any 'txnfs revert . d/f'
    contains "$output" 'revert "d" first'
    fails A any 'txnfs revert . absent'
    contains "$output" 'no such path'
    commit A
    lists . 'a b'
    holds a new
}

@test "revert: a rollback to a savepoint undoes it" {
    seq 5000 >"$MNT/f"
    begin A
    step A 'echo 1 > f; ctl savepoint s; ctl revert f'
    says A 'wc -l < f; txnfs diff --name-status' 5000
    step A 'ctl rollback to s'
    commit A
    holds f 1
}

@test "revert: a file that is open when it comes back outlives its closing" {
    seed f=1
    begin A
    step A 'exec 5< f; rm f; ctl revert f; exec 5<&-'
    commit A
    remount
    holds f 1
}
