#!/usr/bin/env bats
# Damaged images: what a mount gives, what check names, and what salvage brings out.
# shellcheck disable=SC2016,SC2154

load images

teardown() {
    [[ -z $DAEMON_PID ]] || unmount_image
    rm -f "$IMAGE"
    chmod -R u+rwx "$WORK"
    mount_teardown
}

# Three pages, of which only the second holds the mark.
marked_file() { { head -c 5000 /dev/zero && echo MARK-OF-DATA && head -c 5000 /dev/zero; } >"$1"; }

@test "damage: a file's page gives EIO, check names it in each tree, and others still read" {
    seed d/other=1
    marked_file "$MNT/d/"$'hit\n'
    txnfs snapshot create "$MNT" s
    unmount_image
    damage MARK-OF-DATA
    local before
    before=$(cksum <"$IMAGE")
    exits 1 txnfs check "$IMAGE"
    contains "$output" 'damaged: d/hit\n: ' 'damaged: .txn/snapshots/s/d/hit\n: ' 'txnfs salvage'
    [[ $output != *other* ]]
    equals "$(cksum <"$IMAGE")" "$before"

    mount_image
    exits 1 cat "$MNT"/d/hit*
    contains "$output" 'Input/output error'
    holds d/other 1
    exits 1 txnfs backup "$MNT" "$WORK/backup"
    contains "$output" 'damaged'
    not compgen -G "$WORK/*backup*"
    rm "$MNT"/d/hit*
    txnfs snapshot delete "$MNT" s
    remount
    unmount_image
    image_is_sound
}

@test "damage: a tree page gives EIO, and check names the files that it hits" {
    mkdir "$MNT/d"
    seq -f MARK-%03g 0 299 | split -l 1 -a 3 -d - "$MNT/d/"
    unmount_image
    damage MARK-200
    exits 1 txnfs check "$IMAGE"
    sed -n 's|^damaged: \(d/[0-9]*\): .*|\1|p' <<<"$output" | sort -u >"$WORK/named"
    mount_image
    (cd "$MNT" && not grep -H '' d/{000..299} >"$WORK/read" 2>"$WORK/errors")
    not grep -v '^d/\(...\):MARK-\1$' "$WORK/read"
    cut -d ' ' -f 2 "$WORK/errors" | tr -d : >"$WORK/unread"
    equals "$(comm -13 "$WORK/named" "$WORK/unread")" ''
    # One whose keys merely touch the page may be named as well, at each end.
    (($(comm -23 "$WORK/named" "$WORK/unread" | wc -l) <= 2 && $(wc -l <"$WORK/read") > 250))
    exits 1 cat "$MNT/d/200"
    contains "$output" 'Input/output error'
}

@test "salvage: a sound image comes out whole, with holes and hard links, and is not changed" {
    populate "$MNT"
    manifest "$MNT" >"$WORK/wanted"
    txnfs snapshot create "$MNT" s
    seed later=1
    kill_daemon
    local before
    before=$(cksum <"$IMAGE")
    exits 0 txnfs salvage "$IMAGE" "$WORK/latest"
    equals "$(<"$WORK/latest/later")" 1
    on_terminal 'txnfs salvage --snapshot s "$IMAGE" "$WORK/out"'
    contains "$output" 'copying: '
    manifest "$WORK/out" | diff "$WORK/wanted" -
    (($(stat -c %b "$WORK/out/sparse") < 100))
    equals "$(cksum <"$IMAGE")" "$before"
    exits 1 txnfs salvage "$IMAGE" "$WORK/out"
    contains "$output" 'not empty'
    fusermount3 -uz "$MNT"
}

@test "salvage: a file with a bad page is set aside, with the lost bytes listed" {
    seed other=1 lost+found/mine=2
    marked_file "$MNT/hit"
    local number
    number=$(stat -c %i "$MNT/hit")
    unmount_image
    damage MARK-OF-DATA
    exits 1 txnfs salvage "$IMAGE" "$WORK/out"
    contains "$output" 'damaged: hit: bytes 4096 to 8191 are lost' "lost+found.2/#$number.partial"
    equals "$(cd "$WORK/out" && echo *)" 'lost+found lost+found.2 other'
    cmp "$WORK/out/lost+found.2/#$number.partial" <(head -c 10013 /dev/zero)
}

@test "salvage: files whose entries are lost come out in their places" {
    mkdir "$MNT/inode-2" "$MNT/d"
    seq 100 299 | (cd "$MNT/d" && split -l 1 -a 3 -d --additional-suffix="-$(printf %0100d 0)" - '')
    cp -a "$MNT/d" "$WORK/wanted"
    unmount_image
    # Only an entry has this tag before the name: a link has its directory's number, 3.
    local offset
    for offset in $(grep -aboP '\x{02}100-0{100}\x00' "$IMAGE" | cut -d: -f1 | tr -dc '0-9\n'); do
        printf '!' | dd of="$IMAGE" bs=1 seek="$offset" conv=notrunc status=none
    done
    exits 1 txnfs salvage "$IMAGE" "$WORK/out"
    contains "$output" 'damaged: d: some of its entries may be lost'
    diff -r "$WORK/wanted" "$WORK/out/d"
}

@test "salvage: a truncated image, which nothing else opens, gives what lies before the cut" {
    seed first=1
    remount
    unmount_image
    truncate -s -4M "$IMAGE"
    exits 1 txnfs salvage "$IMAGE" "$WORK/out"
    contains "$output" truncated
    equals "$(<"$WORK/out/first")" 1
}
