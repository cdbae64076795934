#!/usr/bin/env bats
# The recipes of docs/recipes.md, taken from the page: each script must print the text below it.
# shellcheck disable=SC2016,SC2154  # steps expand in their own shells, and set output
load ../mount/helpers

PAGE=$REPOSITORY/docs/recipes.md

setup() {
    make_workspace
    mkdir "$WORK/reader" "$WORK/bin"
    cd "$WORK/reader" || return
}

teardown() {
    local mount
    touch "$WORK/reader/stop"
    for mount in "$WORK"/reader/*/; do
        [[ ! -d $mount.txn ]] || txnfs unmount "$mount"
    done
    mount_teardown
}

# block HEADING LANGUAGE: the code in that language under the heading that has these words.
block() {
    awk -v heading="$1" -v fence="\`\`\`$2" '
        /^## / { in_section = index($0, heading) }
        /^```/ { in_block = in_section && $0 == fence; next }
        in_block { print; found = 1 }
        END { exit !found }' "$PAGE"
}

# Runs the script on standard input.
cook() {
    cat >"$WORK/recipe"
    timeout "$TEST_TIMEOUT_S" "${1:-sh}" -e "$WORK/recipe" </dev/null >"$WORK/printed" 2>&1 3>&- ||
        fail "status $?: $(<"$WORK/printed")"
}

# follows HEADING [SHELL]
follows() {
    block "$1" sh | cook "${2-}"
    block "$1" text | diff - "$WORK/printed"
}

@test "every recipe on the page has a test" {
    equals "$(grep -c '^## ' "$PAGE")" 5
}

@test "several configuration files change at once, past a validator" {
    follows 'configuration files'
}

@test "a risky script's work is dropped or kept, in sh" { follows 'risky script'; }
@test "a risky script's work is dropped or kept, in bash" { follows 'risky script' bash; }

# From now on, tar waits for two more commits after each block that it archives.
slow_tar_down() {
    cat >"$WORK/bin/await-commits" <<'END'
#!/bin/sh
commits() { sed -n 's/^commits //p' "$WORK/reader/bank/.txn/stats"; }
enough=$(($(commits) + 2))
until [ "$(commits)" -ge "$enough" ]; do sleep 0.01; done
END
    cat >"$WORK/bin/tar" <<END
#!/bin/sh
case \$* in *-cf*) set -- -b 1 --checkpoint=1 --checkpoint-action=exec=await-commits "\$@" ;; esac
exec $(command -v tar) "\$@"
END
    chmod +x "$WORK"/bin/*
    PATH=$WORK/bin:$PATH
}

@test "a tar of a busy tree is consistent" {
    slow_tar_down
    follows 'consistent tar'
}

@test "the same tar without its transaction is not" {
    slow_tar_down
    block 'consistent tar' sh |
        sed 's/^txnfs run --readonly bank -- \(.*\)/\1 2>\/dev\/null || true/' | cook
    contains "$(<"$WORK/printed")" total
    [[ $(<"$WORK/printed") != "$(block 'consistent tar' text)" ]]
}

# survives_deadlock COMMAND: the program is made the victim of a deadlock, and commits on its retry.
survives_deadlock() {
    mount_image ''
    seed alice=100 bob=100
    begin A
    spawn B
    step A 'echo 200 > alice; head -c 100000 /dev/zero > ballast'
    waits B "$1 . alice bob 10"
    step A 'echo 300 > bob; ctl commit'
    resumes B
    equals "$(statistic deadlocks)" 1
    holds alice 190
    holds bob 310
}

@test "transactions work from Python, and are retried" {
    block 'from Python' python >transfer.py
    follows 'from Python'
    survives_deadlock 'python3 "$WORK/reader/transfer.py"'
}

@test "transactions work from C, and are retried" {
    block 'from C' c >transfer.c
    cc -Wall -Wextra -Wconversion -Werror -fsyntax-only transfer.c
    follows 'from C'
    survives_deadlock '"$WORK/reader/transfer"'
}
