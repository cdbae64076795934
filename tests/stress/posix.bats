#!/usr/bin/env bats
# txnfs against the host's filesystem, and under fio and stress-ng.
# shellcheck disable=SC2016

load helpers

# mirrors_host OPTIONS RUNS
mirrors_host() {
    local stream calls=0
    mount_fresh "$1"
    mkdir "$WORK/host"
    for ((stream = 1; stream <= $2; stream++)); do
        mirror "$MNT" "$WORK/host" "$stream" 12 >"$WORK/mirror" || fail "$(<"$WORK/mirror")"
        calls=$((calls + $(cut -d ' ' -f 1 "$WORK/mirror")))
        if ((stream % 2)); then crash_and_remount; else remount; fi
    done
    mirror "$MNT" "$WORK/host" 0 0
    report "$calls calls, $2 remounts"
}

@test "random calls give the host's results, under locking" {
    mirrors_host protocol=locking "$(count 2 200)"
}

@test "random calls give the host's results, under optimistic" {
    mirrors_host protocol=optimistic "$(count 1 50)"
}

@test "random calls give the host's results, under thomas" {
    mirrors_host protocol=thomas "$(count 1 50)"
}

# run_fio [OPTION...]: under $WRAPPER.
run_fio() {
    "${WRAPPER[@]}" fio --output="$WORK/fio" --aux-path="$WORK" --directory="$MNT" \
        --randseed="$TXNFS_SEED" --size="$(count 2m 128m)" --verify=crc32c --verify_fatal=1 "$@" \
        --name=sequential --rw=write --bs=256k \
        --name=unaligned --rw=randwrite --bsrange=512-70k --bs_unaligned \
        --name=mixed --rw=randrw --bs=4k --fsync=64 \
        --name=mapped --rw=randwrite --bs=4k --ioengine=mmap \
        --name=direct --rw=randwrite --bs=16k --direct=1 || fail "$(<"$WORK/fio")"
}

fio_verifies() {
    mount_fresh ''
    run_fio
    crash_and_remount
    WRAPPER=()
    run_fio --verify_only
}

# These touch nothing but the directory that they are given.
STRESSORS=(access chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fcntl filename
    flock fpunch hdd lockf lockofd rename seek touch utime xattr)

stressors_run_clean() {
    local stressor options=()
    mount_fresh ''
    for stressor in "${STRESSORS[@]}"; do options+=("--$stressor" "$(count 1 2)"); done
    "${WRAPPER[@]}" stress-ng --temp-path "$MNT" --verify --seed "$TXNFS_SEED" \
        --timeout "$(count 1 60)" --chdir-dirs 64 --dentries 128 --dir-dirs 128 \
        --dirdeep-inodes 200 --copy-file-bytes 128m --fallocate-bytes 4m --hdd-bytes 4m \
        --seek-size 4m "${options[@]}" >"$WORK/stress" 2>&1 || fail "$(<"$WORK/stress")"
    not grep -E ' (fail|error): ' "$WORK/stress"
    lists . ''
}

in_transaction() { txnfs run "$MNT" -- "$@"; }

@test "fio verifies its data outside a transaction, and after kill -9" {
    WRAPPER=()
    fio_verifies
}

@test "fio verifies its data inside a transaction, and after kill -9" {
    WRAPPER=(in_transaction)
    fio_verifies
}

@test "stress-ng runs clean outside a transaction" {
    WRAPPER=()
    stressors_run_clean
}

@test "stress-ng runs clean inside a transaction" {
    WRAPPER=(in_transaction)
    stressors_run_clean
}
