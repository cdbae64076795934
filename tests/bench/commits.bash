# shellcheck shell=bash
# The rows about commits. Within a round the contenders take turns, so that a slow spell of the
# machine falls on all of them.

row_floor() {
    local round flushes=500 requests=10000
    fresh_txnfs
    for ((round = 0; round < ROUNDS; round++)); do
        record_output flush files flush "$PLAIN" "$flushes"
        record_output request files request "$MNT" "$requests"
    done
    unmount_txnfs
    show "one 4 KiB write and flush on $HOST" us "$(calculate "$(median flush) / $flushes")"
    show 'one FUSE request (statfs)' us "$(calculate "$(median request) / $requests")"
}

# show_costs CLIENTS COMMITS_EACH
show_costs() {
    local requests flushes total=$(($1 * $2))
    requests=$(statistic requests) flushes=$(statistic flushes)
    commits overwrite "$MNT" "$1" "$2" >/dev/null
    show '  requests per commit' '' "$(calculate "($(statistic requests) - $requests) / $total")"
    show '  flushes per commit' '' "$(calculate "($(statistic flushes) - $flushes) / $total")"
}

row_commit() {
    local round
    fresh_txnfs
    for ((round = 0; round < ROUNDS; round++)); do
        record_commits txnfs overwrite "$MNT" 1 "$TRIAL"
        record_commits rename rename "$PLAIN" 1 "$TRIAL"
        record_commits sqlite sqlite "$PLAIN" 1 "$TRIAL"
    done
    compare 'one client commits two files' /s txnfs.rate "$HOST, fsync, rename" rename.rate '>= 3'
    compare 'the same' /s txnfs.rate SQLite sqlite.rate '>= 0.8'
    show_costs 1 2000
    unmount_txnfs
}

row_clients() {
    local round count best=1 counts=(1 2 4 8 16)
    fresh_txnfs
    for ((round = 0; round < FEW_ROUNDS; round++)); do
        record_commits txnfs overwrite "$MNT" 16 "$TRIAL"
        for count in "${counts[@]}"; do
            record_commits "sqlite$count" sqlite "$PLAIN" "$count" "$TRIAL"
        done
    done
    for count in "${counts[@]}"; do
        if is_true "$(median "sqlite$count.rate") > $(median "sqlite$best.rate")"; then best=$count; fi
    done
    compare '16 clients on different files' /s txnfs.rate "SQLite, best at $best" "sqlite$best.rate" '>= 2'
    show_costs 16 500
    unmount_txnfs
}

row_transfer() {
    local round
    fresh_txnfs
    for ((round = 0; round < ROUNDS; round++)); do
        record_commits many transfer "$MNT" 16 "$TRIAL" 8
        record_commits one transfer "$MNT" 1 "$TRIAL" 8
    done
    unmount_txnfs
    compare '16 clients transfer among 8 accounts' /s many.rate 'one client' one.rate '>= 1'
    show '  fewest commits of a client in a round' '' "$(least many.fewest)" '> 0'
    show '  retries per commit' '' "$(median many.retries)"
}

# The commits are scattered over a store, so that each checkpoint has many pages to write.
row_checkpoint() {
    local round asker before count=$((STORE_FILES < 20000 ? STORE_FILES : 20000))
    fresh_txnfs
    files store "$MNT" "$count" >/dev/null
    for ((round = 0; round < ROUNDS; round++)); do
        ctl checkpoint
        record_commits calm scatter "$MNT" 1 "$TRIAL" "$count"
        before=$(statistic checkpoints)
        : >"$WORK/asking"
        while [[ -e $WORK/asking ]]; do sleep 0.1 && ctl checkpoint; done &
        asker=$!
        record_commits busy scatter "$MNT" 1 "$TRIAL" "$count"
        rm "$WORK/asking"
        wait "$asker"
        record checkpoints $(($(statistic checkpoints) - before))
    done
    unmount_txnfs
    show 'commit, 99th percentile' us "$(median calm.p99_us)"
    show 'the same, a checkpoint every 0.1 s' us "$(median busy.p99_us)"
    show '  slowest commit' us "$(median busy.slowest_us)"
    show '  checkpoints in a round' '' "$(median checkpoints)"
}

print_method() { printf '%-22s %10s %8s %7s   %10s %8s %7s\n' "$@"; }

row_protocols() {
    local round method accounts cells methods=(
        deadlock={detect,wait-die,wound-wait,no-wait,cautious} 'deadlock=timeout,lock_timeout=0.05'
        protocol={timestamp,thomas,multiversion,optimistic}
    )
    for ((round = 0; round < FEW_ROUNDS; round++)); do
        for method in "${methods[@]}"; do
            fresh_txnfs "$method"
            for accounts in 8 1000; do
                record_commits "$method.$accounts" transfer "$MNT" 16 "$TRIAL" "$accounts"
            done
            unmount_txnfs
        done
    done
    echo "16 clients transfer. Retries are per commit; fewest is the commits of the worst-served client."
    printf '%-22s %27s   %27s\n' '' 'among 1,000 accounts' 'among 8 accounts'
    print_method '' commits retries fewest commits retries fewest
    for method in "${methods[@]}"; do
        cells=()
        for accounts in 1000 8; do
            cells+=("$(with_unit "$(median "$method.$accounts.rate")" /s)"
                "$(with_unit "$(median "$method.$accounts.retries")" '')"
                "$(least "$method.$accounts.fewest")")
        done
        print_method "${method/,lock_timeout=0.05/ 50ms}" "${cells[@]}"
    done
}
