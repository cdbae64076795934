#!/usr/bin/env bats
# The ten kinds of isolation anomaly. Each file in schedules/ is a script for `txnfs play`, which
# runs it with real processes on a real mount. The anomaly has occurred if every "occurs with"
# comment names a line of the timeline; " | " separates alternatives.
load ../cli/notation

SCHEDULES=$BATS_TEST_DIRNAME/schedules
KINDS=(G0 G1a G1b G1c OTV PMP P4 G-single G2-item G2)

teardown() {
    ! mountpoint -q "$BATS_TEST_TMPDIR/bank" || txnfs unmount "$BATS_TEST_TMPDIR/bank"
}

# played FILE OPTION...: the timeline without step numbers, wakings and locks. A run in which
# nobody reaches its own end, or somebody is stuck, would avoid every anomaly for nothing.
played() {
    local timeline
    timeline=$(txnfs play "${@:2}" "$1") || return
    if [[ ! $timeline =~ \ (commits|aborts) || $timeline =~ unfinished:|refused ]]; then
        printf '%s\n' "$* did not run its course:" "$timeline" >&2
        return 1
    fi
    sed -E 's/^ *[0-9]* +//; s/ +/ /g; s/ wakes;//; s/;.*//' <<<"$timeline"
}

# unprotected FILE: the same steps on ordinary files, which shows that each anomaly can be seen.
unprotected() (
    cd "$(mktemp -d "$BATS_TEST_TMPDIR/plain.XXXXXX")" || exit
    local step steps committed=()
    read -ra steps <<<"$(grep -v '^#' "$1" | xargs)"
    for step in "${steps[@]}"; do
        [[ $step =~ ^([a-z]+)([0-9]?)[=\(]?([a-z]?)=?([^\)]*) ]] || exit
        local item=${BASH_REMATCH[3]} value=${BASH_REMATCH[4]}
        case ${BASH_REMATCH[1]} in
        x | y) echo "$value" >"${BASH_REMATCH[1]}" ;;
        w | create) echo "$value" >"$item" ;;
        r) echo "$step reads $(<"$item")" ;;
        list) echo "$step(.) sees" * ;;
        c) committed+=("T${BASH_REMATCH[2]}") ;;
        esac
    done
    echo "committed: ${committed[*]}"
    echo "final-values: x=$(<x) y=$(<y)"
)

# occurs KIND RUNNER OPTION...: prints yes or no.
occurs() {
    local file timeline condition verdict
    trap - DEBUG # the tracing of bats costs more than the play
    for file in "$SCHEDULES/$1" "$SCHEDULES/$1".*; do
        [[ -e $file ]] || continue
        timeline=$("$2" "$file" "${@:3}") || return
        verdict=yes
        while read -r condition; do
            grep -qxF "${condition// | /$'\n'}" <<<"$timeline" || verdict=no
        done < <(sed -n 's/^# occurs with: //p' "$file")
        [[ $verdict == no ]] || break
    done
    echo "$verdict"
}

# column RUNNER OPTION...: a verdict for each kind. The kinds run side by side.
column() {
    local kind pids=()
    for kind in "${KINDS[@]}"; do
        occurs "$kind" "$@" >"verdict.$kind" &
        pids+=($!)
    done
    wait "${pids[@]}" || true
    for kind in "${KINDS[@]}"; do
        [[ -s verdict.$kind ]] || return
        cat "verdict.$kind"
    done
}

none_occurs() {
    column played "$@" >verdicts
    printf '%s\n' "${KINDS[@]}" | paste - verdicts
    [ "$(grep -cx no verdicts)" -eq 10 ]
}

@test "no anomaly occurs under locking, the default; in a soak, under no deadlock policy" {
    local policy
    none_occurs
    [[ ${TXNFS_SOAK-} == 1 ]] || return 0
    for policy in wait-die wound-wait no-wait cautious timeout; do
        none_occurs -o "deadlock=$policy"
    done
}

@test "none occurs under timestamp ordering" { none_occurs -o protocol=timestamp; }
@test "none occurs under Thomas' write rule" { none_occurs -o protocol=thomas; }
@test "none occurs under optimistic validation" { none_occurs -o protocol=optimistic; }
@test "none occurs under multiversion timestamp ordering" { none_occurs -o protocol=multiversion; }

@test "the manual's table of isolation levels is what the schedules give" {
    local kind level
    for kind in "${KINDS[@]}"; do
        echo "$kind | $(sed -n '1s/^# \([^:]*\):.*/\1/p' "$SCHEDULES/$kind") |" \
            "\`$(sed -n 3p "$SCHEDULES/$kind")\`"
    done >kinds
    column unprotected >none
    [ "$(grep -cx yes none)" -eq 10 ]
    for level in read-committed snapshot serializable; do
        column played --isolation "$level" >"$level.column"
    done
    {
        echo '| kind | name | steps | no transactions | read-committed | snapshot | serializable |'
        echo '|---|---|---|---|---|---|---|'
        paste kinds none {read-committed,snapshot,serializable}.column |
            sed 's/\tyes/\t**occurs**/g; s/\t/ | /g; s/.*/| & |/'
    } >table
    sed -n '/^| kind |/,/^$/{/./p}' "$BATS_TEST_DIRNAME/../../docs/anomalies.md" | diff - table
}

@test "the manual's walk through the anomalies is true" {
    check_examples anomalies.md
}
