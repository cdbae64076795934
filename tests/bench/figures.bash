# shellcheck shell=bash
# Collecting measurements under names, and printing their medians. Measurements are kept in files,
# so that a subshell can record one.

MET=0 MISSED=0

# record NAME VALUE
record() { echo "$2" >>"$WORK/figures/$1"; }

# record_output NAME COMMAND...: the command prints the value.
record_output() { "${@:2}" >>"$WORK/figures/$1"; }

# record_time NAME COMMAND...: in microseconds.
record_time() {
    local start=${EPOCHREALTIME/./}
    "${@:2}"
    record "$1" $((${EPOCHREALTIME/./} - start))
}

# record_commits NAME ARGUMENT...: runs `commits`, and records each figure as NAME.KEY.
record_commits() {
    local figures key value
    figures=$(commits "${@:2}")
    while read -r key value; do record "$1.$key" "$value"; done <<<"$figures"
}

median() {
    [[ -z ${SAMPLES-} ]] || echo "    $1: $(xargs <"$WORK/figures/$1")" >&2
    sort -g "$WORK/figures/$1" |
        awk '{ value[NR] = $1 } END { printf "%.3f\n", (value[int((NR + 1) / 2)] + value[int(NR / 2) + 1]) / 2 }'
}

least() { sort -g "$WORK/figures/$1" | sed -n 1p; }
calculate() { awk "BEGIN { printf \"%.3f\\n\", ($1) }"; }
is_true() { awk "BEGIN { exit !($1) }"; }

# with_unit VALUE UNIT: times are given in microseconds, whatever unit they are shown in.
with_unit() {
    awk -v value="$1" -v unit="$2" 'BEGIN {
        if (unit == "ms") value /= 1000
        digits = value >= 100 || value == int(value) ? 0 : value >= 10 ? 1 : 2
        printf "%." digits "f%s\n", value, unit ~ /^(\/|$)/ ? unit : " " unit
    }'
}

print_line() { printf '%-42s %10s  %-21s %10s %6s  %-7s %s\n' "$@" | sed 's/ *$//'; }
print_header() { echo && print_line work txnfs peer '' ratio target ''; }

# judge CONDITION: counts it, and sets $VERDICT.
judge() {
    if is_true "$1"; then VERDICT=met MET=$((MET + 1)); else VERDICT=MISSED MISSED=$((MISSED + 1)); fi
}

# compare WORK UNIT NAME PEER PEER_NAME TARGET: the target is a bound on the ratio, as in '>= 3'.
compare() {
    local ours theirs ratio
    ours=$(median "$3")
    theirs=$(median "$5")
    ratio=$(calculate "$ours / $theirs")
    judge "$ours $6 * $theirs"
    print_line "$1" "$(with_unit "$ours" "$2")" "$4" "$(with_unit "$theirs" "$2")" \
        "$(printf %.2f "$ratio")" "$6" "$VERDICT"
}

# show WORK UNIT VALUE [TARGET]: the target is a bound on the value.
show() {
    VERDICT=
    [[ -z ${4-} ]] || judge "$3 $4"
    print_line "$1" "$(with_unit "$3" "$2")" '' '' '' "${4-}" "$VERDICT"
}
