#!/usr/bin/env bats
# txnfs analyze, as a user runs it. tests/unit/schedule has the notation and the property test.
# shellcheck disable=SC2030,SC2031  # each test runs in a shell of its own
load notation

analyze() {
    output=$(txnfs analyze "$@" 2>&1)
}

@test "the textbook schedules get their known answers" {
    local schedule conflict view recoverable cascadeless strict orders count=0
    while IFS=$'\t' read -r schedule conflict view recoverable cascadeless strict orders; do
        analyze --all-orders -e "$schedule"
        says "conflict-serializable: $conflict (" "view-serializable: $view (" \
            "recoverable: $recoverable (" "cascadeless: $cascadeless (" "strict: $strict ("
        if [ "$orders" = - ]; then
            says "all-orders: none"
            [[ $output != *serial-order* ]]
        else
            has_line "serial-order: ${orders%%,*}"
            says $'equivalent\n  '"${orders//, /$'\n  '}"$'\nconflicting-pairs'
        fi
        count=$((count + 1))
    done < <(tail -n +2 "$BATS_TEST_DIRNAME/../cases/schedules.tsv")
    [ "$count" -eq 28 ]
}

@test "the examples in the manual are true" {
    check_examples analyze.md
}

@test "a file, standard input and UTF-16 give the same report" {
    printf 'r1(x)\r\nw2(x)\r\nw1(x)\r\n' >plain
    iconv -t UTF-16 plain >wide
    analyze -e 'r1(x) w2(x) w1(x)'
    [ "$(txnfs analyze plain)" = "$output" ]
    [ "$(txnfs analyze - <wide)" = "$output" ]
}

@test "bad input exits 1 with its place, and wrong usage exits 2" {
    run -1 txnfs analyze -e $'r1(x)\n w2(x'
    says "line 2, column 6: expected ')'"
    run -1 txnfs analyze missing
    says "cannot read missing" "use -e"
    run -1 txnfs analyze .
    says "Is a directory"
    run -1 txnfs analyze --equivalent 'r1(x)' typo.txt
    says "typo.txt (no such file, so read as text): line 1, column 1"
    local arguments
    for arguments in '' 'a b' '--bogus a' -e '--limit x a' '--budget -1 a' '--dot --json a' \
        '--equivalent a' '--equivalent - -'; do
        # shellcheck disable=SC2086  # the words are the arguments
        run -2 txnfs analyze $arguments
        says "usage: txnfs analyze"
    done
}

@test "listings conflict with creates and deletes, which commute on different names" {
    analyze -e 'list1 create2(z) c2 list1'
    says "conflict-serializable: no" "view-serializable: no"
    analyze -e 'list1 list2 create1(z) create2(v) c1 c2'
    says "conflict-serializable: no"
    analyze -e 'create1(a) delete2(b) create1(c) list1(d) w2(d/x) list1(d) c1 c2'
    says "conflict-serializable: yes" "strict: yes" "conflicting-pairs: 0"
    analyze -e 'create1(d/a) list2(d) c2 a1'
    says "recoverable: no" "a1 cascades to T2"
}

@test "versions decide what a read depends on" {
    analyze -e 'r1(x) w2(x) w2(y) r1(y@0) c2 c1'
    says "conflict-serializable: yes" "strict: yes" "serial-order: T1 T2"
    analyze -e 'w1(x) c1 w2(x) c2 r3(x@1) w3(x) c3'
    says "cycle T2 -> T3 -> T2" "view-serializable: yes (in the order T2 T1 T3)"
    analyze -e $'# truncated\nr9(x@4) r9(y@8) c9 a8'
    says "warning: -e: line 1, column 1: the history is truncated" "recoverable: no" \
        "a8 cascades to T9"
    analyze -e $'# truncated\nr1(x@2) c2 c1'
    has_line "serial-order: T2 T1"
}

@test "lock steps are judged basic, strict or rigorous" {
    local schedule basic strict rigorous evidence
    while IFS='|' read -r schedule basic strict rigorous evidence; do
        analyze -e "$schedule"
        says "two-phase: $basic (" "two-phase-strict: $strict (" \
            "two-phase-rigorous: $rigorous (" "$evidence"
    done <<'END'
sl1(x) sl2(x) r1(x) c2 xl1(x) w1(x) c1 u1(x) xl3(x)|yes|yes|yes|all locks
sl1(x) xl1(y) r1(x) u1(x) w1(y) c1|yes|yes|no|u1(x) gives up a lock
xl1(x) w1(x) u1(x) c1|yes|no|no|u1(x) gives up an exclusive
xl1(x) w1(x) downgrade1(x) sl2(x) c1|yes|no|no|sl1(x) gives up an exclusive
rl1(x) wl1(x) wu1(x) ru1(x) c1|yes|no|no|wu1(x)
sl1(x) u1(x) xl1(y)|no|no|no|xl1(y) comes after the release u1(x)
sl1(x) sl1(y) u1(x) xl1(y)|no|no|no|xl1(y) comes after
sl1(x) sl2(x) xl1(x)|no|no|no|xl1(x) is granted while sl2(x) is held
xl1(x) sl2(x)|no|no|no|sl2(x) is granted while xl1(x) is held
sl1(x) w1(x)|no|no|no|w1(x) has no exclusive lock on x
sl1(x) r1(y)|no|no|no|r1(y) has no lock on y
xl1(d/z) create1(d/z)|no|no|no|no exclusive lock on d
u1(x)|no|no|no|does not hold
END
}

@test "--equivalent takes files or text, and tells the three kinds apart" {
    echo 'r1(a) w2(a) w1(a) w3(a)' >first
    analyze --equivalent first 'r1(a) w1(a) w2(a) w3(a)'
    says "conflict-equivalent: no (w2(a) comes before w1(a)" "view-equivalent: yes" \
        "result-equivalent: unknown"
    analyze --equivalent 'x=5 r1(x) r2(x) w1(x=x+1) w2(x=x+2)' 'r1(x) w1(x=x+1) r2(x) w2(x=x+2)'
    says "view-equivalent: no (r2(x) sees the starting" "result-equivalent: no (x ends"
    has_line "first-final-values: x=7" "second-final-values: x=8"
    analyze --equivalent 'x=100 r1(x) w1(x=x+10)' 'T1: read(x); x := x * 1.1; write(x)'
    says "result-equivalent: yes"
    analyze --equivalent 'x=1 w1(x=2) r1(y)' 'x=3 w1(x=2)'
    says "conflict-equivalent: no (r1(y) is missing" "unknown (x has different starting values"
}

@test "the view test says unknown past its budget" {
    analyze --budget 1 -e 'r1(a) w2(a) w1(a) w3(a)'
    says "view-serializable: unknown (" "--budget, now 1"
}

@test "unrelated transactions do not exhaust the view test" {
    # No order suits T1 to T4, yet no precedence that their reads force shows it.
    local core='w1(x) w1(y) r3(x) w2(x) w2(z) r4(z) w4(x) r2(y) w2(v) r3(v)' i
    for ((i = 10; i < 90; i += 2)); do
        core="r$i(x) r$i(p$i) w$i(p$i) r$((i + 1))(p$i) $core"
    done
    analyze --budget 100000 -e "$core"
    says "view-serializable: no (no serial order has"
}

@test "odd names break no line, graph or JSON" {
    local name='"a\"b\\\t\n\x1b[2J\xff"'
    analyze -e "w1($name) w2($name)"
    has_line "  w1($name) w2($name); steps 1, 2"
    analyze --dot -e "w1($name) w2($name)"
    has_line '  T1 -> T2 [label="a\"b\\\\\\t\\n\\x1b[2J\\xff"];'
    txnfs analyze --json --all-orders -e "$name=1 w1($name=2) r2($name) w1($name) a2 r3(q) r3(Q)" \
        2>/dev/null >report
    jq -e '.["blind-writes"].list[0].steps[0].item == "a\"b\\\t\n\u001b[2J\\xff" and
        .strict.verdict == "no" and .["serial-order"] == ["T1", "T3"] and
        (.["all-orders"].list | length) == 2 and (.warnings | length) == 1' report
    txnfs analyze --json -e 'r1(x) w2(x) w1(x) w3(x)' >report
    jq -e '.cycle == ["T1", "T2"] and .["view-order"] == ["T1", "T2", "T3"]' report
    txnfs analyze --json --equivalent 'w1(x=1) w2(x=2)' 'w2(x=2) w1(x=1)' >report
    jq -e '.["result-equivalent"].verdict == "no" and .["first-final-values"].x == "2"' report
}

@test "a long history on one hot item gives a short report" {
    local count=100000
    [ "${TXNFS_SOAK:-}" != 1 ] || count=333333
    awk -v n="$count" 'BEGIN { for (t = 1; t <= n; t++) printf "r%d(x) w%d(x) c%d\n", t, t, t
                 print "r1000000(x@0) w1000000(x)" }' >history
    analyze history
    says "conflict-serializable: no (cycle T1 -> T1000000 -> T1:" "strict: yes" \
        "view-serializable: no" "conflicting-pairs: $((3 * (count + 1) * count / 2))"
    [ "${#output}" -lt 20000 ]
}

@test "many listings, creates and cascades stay linear" {
    awk 'BEGIN { n = 20000
                 for (t = 1; t <= n; t++) printf "create%d(f%d)\n", t, t
                 for (t = 1; t <= n; t++) printf "list%d\n", n + t
                 for (t = 1; t <= n; t++) printf "a%d\n", t }' >history
    analyze history
    has_line "cascading-aborts: 20000" "  and 19900 more; see --limit"
    grep -v '^a' history >surviving
    analyze --limit 1 surviving
    has_line "conflicting-pairs: 400000000"
    [ "$(txnfs analyze --dot surviving | grep -c -- '->')" -eq 40000 ]
}
