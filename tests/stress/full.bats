#!/usr/bin/env bats
# Full disks: an image at its cap, and an image on a full host.
# shellcheck disable=SC2016

load helpers

mount_capped() { mount_fresh size=8M; }

mount_on_small_host() {
    make_workspace
    mkdir "$WORK/host"
    mount -t tmpfs -o size=8m tmpfs "$WORK/host"
    HOST=$WORK/host IMAGE=$WORK/host/image
    mount_image ''
}

# The image stays in reach through a descriptor, so the usual teardown can check it.
teardown() {
    local image
    if [[ -n ${HOST-} ]]; then
        exec {image}<"$IMAGE"
        IMAGE=/dev/fd/$image
        umount -l "$HOST"
    fi
    mount_teardown
}

has_room_for_4_mib() {
    step A 'head -c 4M /dev/urandom > "$WORK/data" && cp "$WORK/data" again'
    crash_and_remount
    cmp "$WORK/data" "$MNT/again"
}

transaction_fails_whole() {
    seed x=old
    begin A
    step A 'echo new > x; mkdir d'
    fails A ENOSPC 'head -c 20M /dev/urandom > d/large'
    ctl_shows A errno ENOSPC
    fails A ECANCELED 'put y later'
    fails A ECANCELED 'put .txn/ctl commit'
    holds x old
    lists . x
    has_room_for_4_mib
    lists . 'again x'
}

# Large files first, then ever smaller ones, until not even an empty one fits.
fill_up() {
    fails A ENOSPC 'mkdir -p d; head -c 20M /dev/urandom > d/large'
    fails A ENOSPC 'i=0; while head -c 3000 /dev/zero > d/small$((i += 1)); do :; done; false'
    fails A ENOSPC 'i=0; while echo > d/tiny$((i += 1)); do :; done; false'
}

deleting_gives_space_back() {
    seed x=old
    spawn A
    fill_up
    crash_and_remount
    holds x old
    step A 'cd "$MNT"; rm -r d'
    fill_up
    step A 'ctl begin; rm -r d && ctl commit'
    fill_up
    step A ': > d/large'
    has_room_for_4_mib
}

@test "at the cap, a transaction fails whole and its space comes back" {
    mount_capped
    transaction_fails_whole
    (($(stat -c %s "$IMAGE") <= 8 << 20))
}

@test "on a full host, a transaction fails whole and its space comes back" {
    mount_on_small_host
    transaction_fails_whole
}

@test "at the cap, deleting and truncating work and the space comes back" {
    mount_capped
    deleting_gives_space_back
}

@test "on a full host, deleting and truncating work and the space comes back" {
    mount_on_small_host
    deleting_gives_space_back
}

@test "when another file takes the host's last space, the image still deletes and recovers" {
    mount_on_small_host
    spawn A
    fails A ENOSPC 'cat /dev/zero > "$WORK/host/other"'
    fill_up
    crash_and_remount
    step A 'cd "$MNT"; rm -r d && echo new > x && rm "$WORK/host/other"'
    has_room_for_4_mib
    holds x new
}

@test "rewriting the same files leaves the image's size level" {
    local half level
    half=$(count 400 50000)
    mount_fresh ''
    spawn A
    step A 'large=$(printf %030000d 0)
        rewrite() {
            for ((i = 0; i < $1; i += 4)); do
                echo $i > small && echo "$large" > large || return
                ctl begin && echo $i > small && echo "$large" > draft && mv draft large || return
                ctl commit || return
            done
        }'
    step A "rewrite $half"
    level=$(stat -c %s "$IMAGE")
    step A "rewrite $half && ctl checkpoint"
    report "$((2 * half)) rewrites: $level bytes half-way, $(stat -c %s "$IMAGE") at the end"
    (($(stat -c %s "$IMAGE") <= level + (16 << 20) && level <= 64 << 20))
}

@test "files that were removed while open leave a full store, however scattered" {
    mount_fresh size=4M
    spawn A
    fails A ENOSPC 'n=0; while printf %700s x > f$n; do n=$((n + 1)); done; false'
    step A 'held=(); for ((i = 0; i < n; i += 10)); do exec {fd}< f$i; held+=("$fd"); done
        rm -- $(seq -f f%g 0 10 $((n - 1))) && for fd in "${held[@]}"; do exec {fd}<&-; done'
    step A 'cd /'
    unmount_image
    not grep orphan <(txnfs check "$IMAGE")
}
