# shellcheck shell=sh
# What the stories share: a scratch directory that is cleared on exit, and terminals. A terminal
# is a shell of its own, so it can be in a transaction while the story and the others are not.
set -eu
demo=$(cd "$(dirname "$0")" && pwd)
PATH=$(cd "${TXNFS_BUILD:-$demo/../build}" && pwd):$PATH
scratch=$(mktemp -d "${TMPDIR:-/tmp}/txnfs-demo.XXXXXX")
terminals=
cd "$scratch"

clean_up() {
    # shellcheck disable=SC2086 # a list of process ids
    kill $terminals 2>/dev/null || true
    txnfs unmount bank 2>/dev/null || true
    wait
    cd /
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT TERM HUP

title() { printf '\n==== %s ====\n' "$*"; }
say() { printf '\n# %s\n' "$*"; }

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

open_terminals() {
    for name; do
        mkfifo "$name.typed" "$name.status"
        (
            set +e
            while read -r line <&3; do
                eval "$line" >"$name.output" 2>&1
                echo $? >"$name.status"
            done
        ) 3<>"$name.typed" &
        terminals="$terminals $!"
    done
}

# start TERMINAL COMMAND: types the command, and goes on while it runs.
start() {
    printf '%s$ %s\n' "$1" "$2"
    printf '%s\n' "$2" >"$1.typed"
}

# finish TERMINAL: waits for the command, shows its output and returns its status.
finish() {
    status=$(timeout 30 cat "$1.status") || fail "terminal $1 hangs"
    sed "s|^$0: [0-9]*: \(eval: \)*||; s|$scratch/||g; s/^/   /" "$1.output"
    return "$status"
}

# on TERMINAL COMMAND [OUTPUT]: the command must succeed, and print these words if they are given.
on() {
    start "$1" "$2"
    finish "$1" || fail "that should have worked"
    [ $# = 2 ] || [ "$(xargs <"$1.output")" = "$3" ] || fail "that should have printed: $3"
}

# refused TERMINAL COMMAND: the command must fail.
refused() {
    start "$1" "$2"
    if finish "$1"; then fail "that should have been refused"; fi
}

# blocked TERMINAL COMMAND: the command must come to wait for a lock.
blocked() {
    start "$1" "$2"
    timeout 30 sh -c 'until grep -q waiting bank/.txn/locks; do sleep 0.02; done' ||
        fail "that should have waited"
    echo "   (waits)"
}

# resumed TERMINAL: its blocked command must now succeed.
resumed() {
    finish "$1" || fail "terminal $1 should have got its lock"
    echo "   ($1 goes on)"
}
