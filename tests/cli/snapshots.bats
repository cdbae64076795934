#!/usr/bin/env bats
# Named snapshots on a real mount: what they keep, restoring them, and their space.
# shellcheck disable=SC2016,SC2154

load images

# fill TEXT: writes it to each of the accounts.
fill() { tee "$MNT"/accounts/{1..20} <<<"$1" >/dev/null; }

@test "snapshots: one keeps every kind of object, is read-only, and survives kill -9" {
    populate "$MNT"
    manifest "$MNT" >"$WORK/before"
    txnfs snapshot create "$MNT" s
    find "$MNT" -mindepth 1 -delete
    crash_and_remount
    manifest "$MNT/.txn/snapshots/s" | diff "$WORK/before" -
    exits 1 touch "$MNT/.txn/snapshots/s/small"
    contains "$output" 'Read-only'
}

@test "snapshots: restore brings back everything, with its inode numbers, under warm caches" {
    populate "$MNT"
    manifest "$MNT" >"$WORK/before"
    local numbers
    numbers=$(ls -iR "$MNT")
    txnfs snapshot create "$MNT" s
    (cd "$MNT" && echo changed >small && mv deep/er . && rm -r deep fifo && mkdir -p new/er)
    manifest "$MNT" >/dev/null
    txnfs snapshot restore "$MNT" s
    manifest "$MNT" | diff "$WORK/before" -
    txnfs snapshot delete "$MNT" s
    crash_and_remount
    manifest "$MNT" | diff "$WORK/before" -
    equals "$(ls -iR "$MNT")" "$numbers"
}

@test "snapshots: open files outlive a restore that removes them or brings them back" {
    seed old=1
    txnfs snapshot create "$MNT" s
    seed new=2
    spawn A
    step A 'exec 5< old 6< new; rm old'
    txnfs snapshot restore "$MNT" s
    says A 'cat <&5; cat <&6; exec 5<&- 6<&-' '1 2'
    kill_shell A
    remount
    lists . old
    holds old 1
}

@test "snapshots: restore waits for a transaction that holds what differs" {
    seed f=1
    txnfs snapshot create "$MNT" s
    seed f=2
    begin A
    spawn B
    step A 'echo 3 > f; echo 4 > g'
    waits B 'txnfs snapshot restore . s'
    commit A
    resumes B
    lists . f
    holds f 1
}

two_snapshots() {
    local name
    mkdir "$MNT/accounts"
    for name in one two; do
        fill "$name"
        txnfs snapshot create "$MNT" "$name"
    done
    spawn Restorer
}

@test "snapshots: a reader sees a restore whole or not at all" {
    two_snapshots
    send Restorer 'until [ -e "$WORK/stop" ]; do
        ctl snapshot restore one && ctl snapshot restore two || return; done'
    local -A seen=()
    local count=0
    while ((count++ < 10 || ${#seen[@]} < 2)); do
        exits 0 txnfs run --readonly "$MNT" -- sh -c 'sort -u "$MNT"/accounts/*'
        [[ $output == one || $output == two ]]
        seen[$output]=1
        ((count < 1000))
    done
    touch "$WORK/stop"
    resumes Restorer
}

has_more_commits() { (($(statistic commits) + $(statistic changes) > $1)); }

@test "snapshots: a restore that is cut by kill -9 is whole or absent" {
    two_snapshots
    local before
    for _ in 1 2 3; do
        before=$(($(statistic commits) + $(statistic changes)))
        send Restorer 'while ctl snapshot restore one && ctl snapshot restore two; do :; done'
        eventually has_more_commits $((before + 2))
        kill_daemon
        collect Restorer
        image_is_sound
        mount_image
        output=$(sort -u "$MNT"/accounts/*)
        [[ $output == one || $output == two ]]
    done
}

uses_under() { control checkpoint && (($(statistic used_bytes) < $1)); }

@test "snapshots: creating one copies nothing, and deleting it returns the space" {
    head -c 8M /dev/urandom >"$MNT/big"
    txnfs snapshot create "$MNT" s
    uses_under $((9 << 20))
    rm "$MNT/big"
    remount
    not uses_under $((8 << 20))
    txnfs snapshot delete "$MNT" s
    eventually uses_under $((1 << 20))
}
