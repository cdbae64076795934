#!/usr/bin/env bats
# The control directory and its words.
# shellcheck disable=SC2016

load helpers

@test ".txn can be entered but is never listed, copied or removed" {
    seed d/x=10
    spawn A
    says A 'ls -a; find .' '. .. d . ./d ./d/x'
    step A '(cd .txn && ls)'
    contains "$output" ctl locks open stats status
    says A 'cp -a . "$WORK/copy"; ls -A "$WORK/copy"' d
    step A 'find . -mindepth 1 -delete'
    fails A any 'rmdir .txn'
    fails A any 'mv .txn other'
    fails A any 'rm -f .txn/ctl'
    fails A any 'mkdir .txn/new'
    fails A any 'put .txn/stats 1'
    fails A any 'mkdir e; call rename e .txn plain'
    says A 'field state; ls -A' 'none e'
}

@test ".txn is an ordinary name below the root" {
    seed d/.txn/ctl=begin
    holds d/.txn/ctl begin
    lists d .txn
    has_transactions 0
}

@test "ctl shows the caller's own state" {
    spawn O
    begin A B
    says O 'field state; field id' 'none 0'
    says A 'field state; field depth' 'active 1'
    step A 'field id'
    local first=$output
    step B 'field id'
    ((first > 0 && output > 0 && output != first))
}

@test "ctl takes >> and several commands in one write or in several" {
    spawn A
    step A 'echo begin >> .txn/ctl; echo 1 > x; env printf "commit\nbegin\n" > .txn/ctl; echo 2 > x'
    holds x 1
    step A 'printf "commit\nbegin\n" >> .txn/ctl; echo 3 > x'
    holds x 2
    step A 'exec 4> .txn/ctl; echo commit >&4; echo begin >&4; echo 4 > x; echo abort >&4'
    holds x 3
}

@test "control words ignore case, spaces, blank lines, CR LF, a byte-order mark and a semicolon" {
    local form
    spawn A
    for form in '%s' '  %s \t\n' '\n\n%s\n\n' '%s\r\n' '\357\273\277%s\n' '%s;\n' '%s ;' \
        '\357\273\277\r\n %s; \r\n\r\n'; do
        says A "say() { env printf '$form' \"\$1\" > .txn/ctl && field state; }
            say BEGIN; echo 1 > x; say Commit; rm x
            say 'Start  Transaction'; echo 1 > x; say ROLLBACK; ls" 'active none active none'
    done
    says A 'echo > .txn/ctl && field state' none
}

@test "EINVAL: an unknown or malformed command changes nothing, and ctl says why" {
    local words
    begin A
    step A 'echo 1 > x'
    for words in comit commitx 'commit a b' 'abort a b' 'checkpoint now' start 'savepoint' \
        'rollback to' 'release' 'lock' 'lock shared' 'lock sideways x' 'lock shared "x' \
        'unlock' 'commit pid=x' 'commit colour=red'; do
        fails A EINVAL "put .txn/ctl '$words'"
        step A 'field state; field error'
        [[ $output == active$'\n'?* ]]
    done
    fails A EINVAL 'env printf "commit\0\n" > .txn/ctl'
    fails A EINVAL 'put .txn/ctl comit'
    step A 'field error'
    contains "$output" comit commit
    lists . ''
    commit A
    holds x 1
}

@test "EINVAL: a malformed begin starts nothing, and commit needs a transaction" {
    local words
    spawn A
    for words in commit 'begin a b' 'begin 12' 'begin a/b' 'begin ..' 'begin pid=' 'begin pid=-1' \
        'begin pid=99999999999999999999' 'begin colour=red' 'begin read=' 'savepoint s' \
        'lock shared .' restart; do
        fails A EINVAL "put .txn/ctl '$words'"
    done
    ctl_shows A state none
    has_transactions 0
}

@test "a command that waits in ctl does not hold up the commands of others" {
    seed x=10
    begin A B
    step A 'echo 11 > x'
    waits B 'ctl lock exclusive x'
    commit A
    resumes B
}

@test "status and locks give a header and one row each, with control characters escaped" {
    local table
    export ODD_NAME=$'tab\tnewline\nescape\e'
    seed "$ODD_NAME=1"
    begin A B
    step A 'echo 2 > "$ODD_NAME"; field id'
    local holder=$output
    waits B 'cat "$ODD_NAME"'
    for table in status locks; do
        equals "$(awk -F '\t' '{ print NF }' "$MNT/.txn/$table" | sort -u | wc -l)" 1
        not grep -q $'\e' "$MNT/.txn/$table"
    done
    equals "$(cut -f 3,5 "$MNT/.txn/status" | sort | xargs)" \
        "active ${SHELL_PID[A]} state pid waiting ${SHELL_PID[B]}"
    equals "$(awk -F '\t' '$2 == "waiting" { print $3, $4, $5, $6 }' "$MNT/.txn/locks")" \
        'shared file tab\tnewline\nescape\x1b '"$holder"
}

@test "stats names the daemon and counts commits and aborts" {
    equals "$(statistic pid)" "$DAEMON_PID"
    spawn A
    step A 'for word in commit abort commit; do ctl begin; echo 1 > x; ctl $word; done'
    equals "$(statistic commits) $(statistic aborts) $(statistic deadlocks)" '2 1 0'
}

@test "a named transaction binds no process, outlives its beginner and serves any terminal" {
    seed x=10
    spawn A
    spawn B
    step A 'ctl begin Edit; echo 11 > .txn/open/Edit/x; echo 1 > outside'
    holds outside 1
    kill_shell A
    lists .txn/open Edit
    says B 'cat .txn/open/Edit/x x; mkdir .txn/open/Edit/d' '11 10'
    fails B any 'ctl begin Edit'
    fails B any 'ctl commit edit'
    step B 'ctl commit Edit'
    says B 'cat x; ls; ls .txn/open' '11 d outside x'
    says B 'ctl begin Edit; echo 12 > .txn/open/Edit/x; ctl abort Edit; cat x' 11
    fails B ENOENT 'cat .txn/open/Edit/x'
}

@test "a named transaction takes locks like any other" {
    seed x=10
    spawn A
    spawn B
    step A 'ctl begin one; ctl begin two; echo 11 > .txn/open/one/x'
    waits B 'cat .txn/open/two/x'
    step A 'ctl commit one'
    resumes B 11
}

@test "nothing is moved or linked between a transaction's view and another" {
    seed x=10
    spawn A
    step A 'ctl begin one; ctl begin two'
    fails A EXDEV 'call rename x .txn/open/one/y plain'
    fails A EXDEV 'call rename .txn/open/one/x .txn/open/two/y plain'
    fails A EXDEV 'ln .txn/open/one/x y'
    lists . x
}

@test "a transaction without a name is open under its id" {
    begin A
    step A 'echo 1 > x; field id'
    local id=$output
    lists .txn/open "$id"
    holds ".txn/open/$id/x" 1
    seed ".txn/open/$id/y=2"
    says A 'cat y; ctl commit' 2
    lists . 'x y'
}

@test "readonly: a snapshot that takes no locks, never waits, and refuses changes with EROFS" {
    local change
    seed x=10 d/y=20
    spawn R
    begin A
    step A 'echo 11 > x; rm d/y; echo 1 > d/new'
    says R 'ctl begin readonly; ctl begin view readonly; cat x' 10
    commit A
    seed x=12
    says R 'cat x d/y; ls d' '10 20 y'
    says A '(cd .txn/open/view; cat x d/y; ls d)' '10 20 y'
    equals "$(wc -l <"$MNT/.txn/locks") $(statistic waits)" '1 0'
    for change in 'echo 1 > x' 'touch new' 'rm x' 'mkdir new' 'mv x new' 'chmod 600 x' \
        'setfattr -n user.k -v 1 x'; do
        fails R EROFS "$change"
        fails A EROFS "(cd .txn/open/view; $change)"
    done
    says R 'field state; ctl commit; cat x' 'active 12'
}

@test "checkpoint runs at once and takes no uncommitted work with it" {
    seed x=10 y=20
    begin A
    local before
    before=$(statistic checkpoints)
    step A 'echo 11 > x; ctl checkpoint'
    (($(statistic checkpoints) > before))
    ctl_shows A state active
    crash_and_remount
    holds x 10
    holds y 20
}

has_flushed_since() { (($(statistic flushes) > $1)); }

@test "commit and fsync return after a flush, and other changes get one within five seconds" {
    local flushes
    begin A
    step A 'echo 1 > x'
    flushes=$(statistic flushes)
    commit A
    has_flushed_since "$flushes"

    flushes=$(statistic flushes)
    call open "$MNT/x" write + write 0 2 + fsync
    has_flushed_since "$flushes"

    flushes=$(statistic flushes)
    seed x=3
    STEP_TIMEOUT_S=5 eventually has_flushed_since "$flushes"
}
