#!/usr/bin/env bats
# check, log, mkfs and backup on sound images, and every tool on what is no usable image.
# shellcheck disable=SC2016,SC2030,SC2031,SC2154

load images

setup() { make_workspace; }

teardown() {
    local result=0
    mount_teardown || result=1
    [[ -z ${LOOP-} ]] || losetup -d "$LOOP"
    return "$result"
}

# refused FILE TEXT COMMAND...: each command refuses the file with this text, and leaves it alone.
refused() {
    local before command
    before=$(cksum <"$1")
    for command in "${@:3}"; do
        case $command in
        mount | salvage) exits 1 timeout 10 txnfs "$command" "$1" "$WORK/target" ;;
        *) exits 1 txnfs "$command" "$1" ;;
        esac
        contains "$output" "$2"
    done
    equals "$(cksum <"$1")" "$before"
}

@test "bad input: not an image, a truncated one and a newer one are refused unchanged" {
    seq 100000 >"$WORK/text"
    refused "$WORK/text" 'not a txnfs image' mount check log salvage
    refused "$WORK/text" '--force' mkfs
    txnfs mkfs "$WORK/short"
    cp "$WORK/short" "$WORK/newer"
    truncate -s 1M "$WORK/short"
    refused "$WORK/short" truncated mount check
    set_version "$WORK/newer" 2
    refused "$WORK/newer" 'upgrade txnfs' mount check log salvage
    exits 1 txnfs check "$WORK"
    contains "$output" 'neither a regular file nor a block device'
    exits 1 txnfs check "$WORK/absent"
    [[ ! -e $WORK/absent ]]
    exits 2 txnfs check
}

@test "bad input: an image in use is refused, even by force" {
    mount_image
    control checkpoint
    refused "$IMAGE" 'in use' mount check log salvage mkfs
    contains "$output" "$MNT"
    exits 1 txnfs mkfs --force "$IMAGE"
    exits 1 txnfs backup --force "$MNT" "$IMAGE"
    contains "$output" 'in use'
}

@test "check and log: after kill -9 the image is sound, and its records read as files" {
    mount_image
    seed $'a\tb=1' open=2
    spawn A
    step A 'exec 5< open; rm open'
    local number before
    number=$(stat -c %i "$MNT"/a*)
    kill_daemon
    before=$(cksum <"$IMAGE")
    exits 0 txnfs check "$IMAGE"
    contains "$output" 'will redo' '1 orphan' '1 file, 1 directory' ' 0 leaked' 'is sound'
    [[ $output != *%* ]]
    on_terminal 'txnfs check "$IMAGE"'
    contains "$output" 'checking pages: '
    exits 0 txnfs log "$IMAGE"
    contains "$output" 'superblock 0' 'inode 1 entry "a\tb"' "inode $number chunk 0" 'orphan' 'redo'
    equals "$(cksum <"$IMAGE")" "$before"
}

@test "mkfs: makes a private image, and overwrites data only by force" {
    txnfs mkfs "$IMAGE"
    equals "$(stat -c %a "$IMAGE")" 600
    mount_image
    seed f=1
    unmount_image
    refused "$IMAGE" '--force' mkfs
    txnfs mkfs --force "$IMAGE"
    mount_image
    lists . ''
    truncate -s 1G "$WORK/blank" "$WORK/late"
    txnfs mkfs "$WORK/blank"
    echo data >>"$WORK/late"
    exits 1 txnfs mkfs "$WORK/late"
}

@test "mkfs: a block device is formatted, mounted, filled and recovered" {
    truncate -s 32M "$WORK/disk"
    LOOP=$(losetup --find --show "$WORK/disk")
    IMAGE=$LOOP
    txnfs mkfs "$LOOP"
    refused "$LOOP" '--force' mkfs
    mount_image
    seed f=1
    exits 1 txnfs mkfs --force "$LOOP"
    exits 1 dd if=/dev/urandom of="$MNT/big" bs=1M count=40
    contains "$output" 'No space left'
    rm "$MNT/big"
    crash_and_remount
    holds f 1
    unmount_image
    image_is_sound
}

@test "backup: is private, compact and mountable, with nothing but the last commit" {
    mount_image
    populate "$MNT"
    head -c 30M /dev/zero >"$MNT/big"
    txnfs snapshot create "$MNT" s
    begin A
    spawn B
    step B 'exec 5< big; rm big'
    step A 'echo 1 > uncommitted'
    manifest "$MNT" >"$WORK/wanted"
    on_terminal 'txnfs backup "$MNT" "$WORK/backup"'
    contains "$output" 'backing up: 100%'
    equals "$(stat -c %a "$WORK/backup")" 600
    (($(stat -c %s "$WORK/backup") < 12 << 20))
    exits 0 txnfs check "$WORK/backup"
    contains "$output" '0 snapshots'
    [[ $output != *orphan* && $output != *redo* ]]
    kill_shell A
    kill_shell B
    unmount_image
    mv "$WORK/backup" "$IMAGE"
    mount_image
    manifest "$MNT" | diff "$WORK/wanted" -
    seed new=1
}

@test "backup: is consistent while transactions commit" {
    mount_image
    seed a=0
    head -c 4M /dev/urandom >"$MNT/between"
    seed z=0
    spawn A
    send A 'n=0; until [ -e "$WORK/stop" ]; do
        n=$((n + 1)); ctl begin; echo $n > a; echo $n > z; ctl commit || return; done'
    eventually not holds a 0
    local i
    for i in 1 2 3; do
        txnfs backup --force "$MNT" "$WORK/backup"
        txnfs salvage "$WORK/backup" "$WORK/out$i"
        cmp "$WORK/out$i/a" "$WORK/out$i/z"
    done
    touch "$WORK/stop"
    resumes A
}

@test "backup: neither an existing file nor a failure costs anything" {
    mount_image
    head -c 12M /dev/urandom >"$MNT/big"
    mkdir "$WORK/to"
    echo precious >"$WORK/to/backup"
    exits 1 txnfs backup "$MNT" "$WORK/to/backup"
    contains "$output" '--force'
    exits 1 bash -c 'trap "" XFSZ; ulimit -f 12000; txnfs backup -f "$MNT" "$WORK/to/backup"'
    contains "$output" 'cannot write'
    exits 153 bash -c 'ulimit -c 0 -f 12000; txnfs backup -f "$MNT" "$WORK/to/backup"; exit'
    equals "$(ls -A "$WORK/to") $(<"$WORK/to/backup")" 'backup precious'
}
