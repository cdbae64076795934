# shellcheck shell=bash
# What the suites of the image tools share, on top of the mount helpers.

# shellcheck source=tests/mount/helpers.bash
source "${BASH_SOURCE[0]%/*}/../mount/helpers.bash"

# exits STATUS COMMAND...: sets $output to its standard output and error.
exits() {
    local got=0
    output=$("${@:2}" 2>&1) || got=$?
    ((got == $1)) || fail "want status $1 from: ${*:2}" "got $got: $output"
}

# control WORDS...: a control word that needs no transaction.
control() { echo "$*" >"$MNT/.txn/ctl"; }

# populate DIR: one of every kind of object, with the same bytes and times each time.
populate() (
    cd "$1" || exit
    mkdir -p deep/er/still empty
    echo inline >small
    : >nothing
    seq 30000 >deep/large
    echo end | dd of=sparse bs=1 seek=3000000 status=none
    truncate -s 5000000 sparse
    echo odd >$'tab\t"quote" \\ \xff\e[1m\nline'
    echo long >"deep/$(printf '%0255d' 0)"
    ln small deep/er/link
    ln -s deep/large symlink
    ln -s "$(printf 'far/%.0s' {1..500})" deep/long-symlink
    mkfifo fifo
    setfattr -n user.short -v value small
    setfattr -n user.empty deep
    setfattr -n user.paged -v "$(printf '%02000d' 7)" deep/large
    chmod 4751 small
    chmod 1700 empty
    chmod 555 deep/er/still
    find . -exec touch -h -d '2001-02-03 04:05:06.123456789 UTC' {} +
)

# manifest DIR: all that a copy must keep.
manifest() (
    cd "$1" || exit
    find . -type d -printf '%p/ %m %U:%G %T@\n' -o -printf '%p %y %m %U:%G %T@ %n %s %l\n' | sort
    find . -type f -exec cksum {} + | sort
    find . -print0 | sort -z | xargs -0 getfattr -h -d --
)

# damage TEXT: changes a byte wherever the unmounted image holds the text.
damage() {
    local offsets offset
    offsets=$(grep -aboF "$1" "$IMAGE") || fail "the image does not hold $1" || return
    for offset in $offsets; do
        printf '!' | dd of="$IMAGE" bs=1 seek="${offset%%:*}" conv=notrunc status=none
    done
}

# on_terminal COMMAND: sets $output to what it shows there.
on_terminal() { output=$(script -qec "$1" /dev/null </dev/null); }
