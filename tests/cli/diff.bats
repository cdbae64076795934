#!/usr/bin/env bats
# txnfs diff. A patch is right if it turns a copy of the last commit into the transaction's view.
# shellcheck disable=SC2016,SC2154

load images

files_of() (
    cd "$1" || exit
    find . ! -type d -printf '%p %y %m %l\n' | sort
    find . -type f -exec cksum {} + | sort
)

# applies SCRIPT: runs it in a transaction, and applies the patch with patch and with git.
applies() {
    local tool
    begin A
    step A "$1"
    step A 'txnfs diff > "$WORK/patch" && cp -a . "$WORK/wanted"'
    for tool in "${APPLIERS[@]}"; do
        rm -rf "$WORK/copy"
        cp -a "$MNT" "$WORK/copy"
        (cd "$WORK/copy" && $tool <"$WORK/patch") || fail "$tool:" "$(cat -v "$WORK/patch")"
        diff <(files_of "$WORK/copy") <(files_of "$WORK/wanted")
    done
}
APPLIERS=('patch -p1 -t' 'git apply')

@test "diff: edits, creations, deletions, modes and empty files apply" {
    seed same=1 size=1 d/gone=2 mode=3 both=4 emptied=5 replaced=6
    seq 100 >"$MNT/long"
    touch "$MNT/was-empty" "$MNT/empty-gone"
    applies 'echo 2 > size; sed -i s/50/x/ long; rm d/gone empty-gone; chmod 755 mode both
        printf "no newline" >> both; : > emptied; echo 1 > was-empty; touch empty-new same
        mkdir -p new/er; printf "a\r\n-- b\n++ c" > new/er/file; rm replaced; echo 7 > replaced'
    not grep -q same "$WORK/patch"
}

@test "diff: renames of files and directories apply, with edits, swaps and overwrites" {
    seed a=1 x=2 y=3 from=4 onto=5 d/kept=6 d/edited=7 d/gone=8 d/sub/deep=9 d/out=10 log=11
    ln -s kept "$MNT/d/link"
    applies 'mv a b; mv x t; mv y x; mv t y; mv from onto; mv d e; echo more >> e/edited
        rm e/gone; mv e/out .; mv log log.1; echo 12 > log'
    contains "$(<"$WORK/patch")" $'rename from a\nrename to b' 'rename to e/sub/deep'
}

@test "diff: links, changes of type, binary files and odd names apply" {
    seed file=1 hard=2 'a b=3' 'q"\=4'
    ln "$MNT/hard" "$MNT/twin"
    ln -s old "$MNT/changed"
    ln -s old "$MNT/was-link"
    printf 'a\0b\nc' >"$MNT/binary"
    applies 'ln -sfn new changed; ln -s "x y" added; rm file; ln -s z file; rm was-link
        echo 5 > was-link; echo 6 >> hard; printf "\0\377" >> binary; printf "\0" > new-binary
        mv "a b" "c  d "; echo 7 >> q*; echo 8 > "$(printf "t\tn\né\033\377")"'
    says A 'txnfs diff --no-binary | grep ^Binary' \
        'Binary files a/binary and b/binary differ Binary files /dev/null and b/new-binary differ'
}

@test "diff: a file and a directory can take each other's place" {
    seed f=1 d/inner=2
    APPLIERS=('git apply')
    applies 'rm -r f d; mkdir f; echo 3 > f/inner; echo 4 > d'
    says A 'txnfs diff 2>&1 > /dev/null | grep -c "git apply"' 2
}

@test "diff: --name-status and --stat, of a named transaction, taking no locks" {
    seed edited=1 gone=2 d/f=3
    control begin work
    cd "$MNT/.txn/open/work"
    seq 3 >edited && rm gone && mv d e && printf '\0' >$'new\tname'
    cd /
    local locks
    locks=$(<"$MNT/.txn/locks")
    exits 0 txnfs diff --name-status "$MNT" work
    equals "$output" $'R\td/\te/\nM\tedited\nD\tgone\nA\tnew\\tname'
    exits 0 txnfs diff "$MNT" work --stat
    equals "$output" ' d/ => e/  |
 edited    | +2 -0
 gone      | +0 -1 (deleted)
 new\tname | binary, 0 -> 1 bytes (new)
 4 files changed, 2 insertions(+), 1 deletion(-)'
    exits 0 txnfs diff "$MNT" work
    equals "$(<"$MNT/.txn/locks")" "$locks"
}

@test "diff: what a patch cannot hold is named, and a terminal gets no escapes" {
    seed f=1
    control begin work
    cd "$MNT/.txn/open/work"
    mkdir hollow && mkfifo pipe && setfattr -n user.a -v 1 f && printf '\e[2Jx\n' >g
    cd /
    exits 0 txnfs diff "$MNT" work
    contains "$output" 'hollow: not in the patch' 'pipe: not in the patch' 'f: not in the patch'
    on_terminal 'txnfs diff "$MNT" work'
    contains "$output" '+\x1b[2Jx'
}

@test "diff: its requests follow the change, not the tree" {
    mkdir "$MNT/many"
    (cd "$MNT/many" && touch {1..500})
    control begin work
    echo 1 >"$MNT/.txn/open/work/many/7"
    local before
    before=$(statistic requests)
    exits 0 txnfs diff "$MNT" work
    (($(statistic requests) - before < 150))
}

@test "diff: another name of a changed file stays hidden in a closed directory" {
    remount allow_other
    seed shared=1
    chmod 666 "$MNT/shared"
    mkdir -m 700 "$MNT/closed"
    ln "$MNT/shared" "$MNT/closed/secret"
    spawn Other setpriv --reuid=65534 --regid=65534 --clear-groups bash
    step Other 'ctl begin; echo 2 > shared; cat .txn/review/$(field id)/changes'
    contains "$output" shared
    [[ $output != *secret* ]]
}

@test "diff: no transaction, an unknown one and wrong usage are explained" {
    exits 1 txnfs diff "$MNT"
    contains "$output" 'no transaction' 'txnfs begin'
    exits 1 txnfs diff "$MNT" absent
    contains "$output" "no open transaction 'absent'"
    exits 2 txnfs diff --stat --name-status "$MNT"
    begin A
    says A 'txnfs diff' ''
}
