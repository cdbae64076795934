# shellcheck shell=bash
# Seeded workloads on real mounts. The programs are in tests/tools/stress/. Each test mounts for
# itself, and TXNFS_SOAK=1 chooses the full counts.

if [[ ${TXNFS_SOAK-} == 1 ]]; then
    : "${TXNFS_TEST_TIMEOUT_S:=7200}" "${TXNFS_STEP_TIMEOUT_S:=1800}"
fi
: "${TXNFS_STEP_TIMEOUT_S:=60}"
# shellcheck source=tests/mount/helpers.bash
source "${BASH_SOURCE[0]%/*}/../mount/helpers.bash"
PATH=$BUILD/tests/tools/stress:$PATH
export TXNFS_SEED=${TXNFS_SEED:-1}

setup() { echo "TXNFS_SEED=$TXNFS_SEED"; }

# count QUICK SOAK
count() { if [[ ${TXNFS_SOAK-} == 1 ]]; then echo "$2"; else echo "$1"; fi; }

# report TEXT: a measured figure, for the log.
report() { echo "# $*" >&3; }

# measure COMMAND...: it must succeed, and its last line is reported.
measure() {
    "$@" >"$WORK/measured" || fail "$(<"$WORK/measured")" || return
    report "$(tail -n 1 "$WORK/measured")"
}

# mount_under OPTION: a protocol or a policy. Only under `timeout` may a wait ever run out.
mount_under() {
    if [[ $1 == deadlock=timeout ]]; then
        mount_fresh "$1,lock_timeout=0.05"
    else
        mount_fresh "$1,lock_timeout=20"
    fi
}

# peak_memory_kib: the daemon's.
peak_memory_kib() { awk '$1 == "VmHWM:" { print $2 }' "/proc/$DAEMON_PID/status"; }
