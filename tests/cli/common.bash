# shellcheck shell=bash
# What the suites of the command line add to the helpers for a real mount.

# shellcheck source=tests/mount/helpers.bash
source "${BASH_SOURCE[0]%/*}/../mount/helpers.bash"

# exits STATUS COMMAND...: sets $output to all that it printed.
exits() {
    local code=0
    output=$(timeout -k 1 60 "${@:2}" 2>&1 3>&-) || code=$?
    [[ $code == "$1" ]] || fail "${*:2}" "want: status $1" "got:  status $code, '$output'"
}

# prints PART...: the last command's output has each.
prints() { contains "$output" "$@"; }

# ends NAME STATUS: the shell's step ends with this status.
ends() { collect "$1" && { [[ $status == "$2" ]] || step_failed "$1" "status $2"; }; }

is_mounted() { findmnt -t fuse.txnfs -rno TARGET | grep -qxF "$MNT"; }

# A command waits at a gate with `$GATE NAME`. The test waits until it has `reached` the gate, and
# then may `open` it, for good.
make_gate() {
    export GATE=$WORK/gate
    # shellcheck disable=SC2016
    printf '%s\n' '#!/bin/sh' 'echo $PPID > "$0.$1.new" && mv "$0.$1.new" "$0.$1.reached"' \
        'until [ -e "$0.$1.open" ] || [ ! -e "$0" ]; do sleep 0.01; done' >"$GATE"
    chmod +x "$GATE"
}
reached() { eventually test -e "$GATE.$1.reached"; }
open() { : >"$GATE.$1.open"; }

# Starts a command on a terminal of its own. `press` types, and `sees` waits for text on it.
on_terminal() {
    mkfifo "$WORK/keyboard"
    exec {KEYBOARD_FD}<>"$WORK/keyboard"
    SHELL=/bin/sh TERM=dumb env --default-signal script -qefc "exec $1" "$WORK/screen" \
        <"$WORK/keyboard" >/dev/null 2>&1 3>&- &
    TERMINAL_PID=$!
    TRACKED+=("$TERMINAL_PID")
}
press() { printf %b "$1" >&"$KEYBOARD_FD"; }
is_on_screen() { contains "$(tail -n +2 "$WORK/screen")" "$1"; }
sees() { eventually is_on_screen "$1"; }

terminal_exits() {
    local code=0
    eventually has_exited "$TERMINAL_PID" || return
    wait "$TERMINAL_PID" || code=$?
    equals "$code" "$1"
}
