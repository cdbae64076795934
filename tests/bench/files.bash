# shellcheck shell=bash
# The rows about trees, large files and large stores.

# ---- A source tree ----

# The headers of the C library and the kernel come first, as every build machine has the same ones.
pack_tree() {
    [[ ! -e $WORK/tree.tar ]] || return 0
    (
        cd /usr/include || exit
        { dpkg -L libc6-dev linux-libc-dev 2>/dev/null || true; } | sed -n 's|^/usr/include/||p' | sort
        find . -type f -printf '%P\n' | sort
    ) | awk -v limit="$TREE_FILES" '/\.h$/ && !seen[$0]++ && count++ < limit' >"$WORK/tree.list"
    tar -C /usr/include -chf "$WORK/tree.tar" --hard-dereference -T "$WORK/tree.list"
}

describe_tree() { echo "$(wc -l <"$WORK/tree.list") headers, $(($(stat -c %s "$WORK/tree.tar") / 1024)) KiB"; }

# syncfs does not reach a FUSE daemon. Both daemons flush everything at the fsync of a written file.
untar_and_sync() {
    mkdir "$1"
    tar -C "$1" -xf "$WORK/tree.tar" --no-same-owner
    dd of="$1/synced" conv=fsync status=none <<<''
}

git_here() { GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 git -c init.defaultBranch=main "$@"; }
git_add() { git_here -C "$1" init -q --template= && git_here -C "$1" add .; }

# tree_work NAME ROOT: `rm -rf` takes an older copy, so that a transaction has something to commit.
# grep writes to a file because it stops at the first match when its output is /dev/null.
tree_work() {
    record_time "$1.untar" untar_and_sync "$2/new"
    record_time "$1.find" find "$2/new" -ls >"$WORK/output"
    record_time "$1.grep" grep -r EINVAL "$2/new" >"$WORK/output"
    record_time "$1.git" git_add "$2/new"
    record_time "$1.rm" rm -rf "$2/old"
}

row_tree() {
    local round system
    pack_tree
    for ((round = 0; round < ROUNDS; round++)); do
        for system in txnfs fuse2fs; do
            "fresh_$system"
            untar_and_sync "$MNT/old"
            tree_work "$system" "$MNT"
            "unmount_$system"
        done
    done
    describe_tree
    compare 'untar and sync' ms txnfs.untar fuse2fs fuse2fs.untar '<= 0.5'
    compare 'find -ls' ms txnfs.find fuse2fs fuse2fs.find '<= 0.5'
    compare 'grep -r' ms txnfs.grep fuse2fs fuse2fs.grep '<= 0.5'
    compare 'git add' ms txnfs.git fuse2fs fuse2fs.git '<= 0.5'
    compare 'rm -rf' ms txnfs.rm fuse2fs fuse2fs.rm '<= 0.5'
}

tree_outside() {
    tree_work outside "$MNT"
    record_time outside.commit dd of="$MNT/new/synced" conv=fsync status=none <<<''
}

tree_bound() {
    ctl begin
    tree_work bound "$MNT"
    record_time bound.commit ctl commit
}

tree_named() {
    ctl begin bench
    tree_work named "$MNT/.txn/open/bench"
    record_time named.commit ctl commit bench
}

row_inside() {
    local round kind part parts
    pack_tree
    for ((round = 0; round < ROUNDS; round++)); do
        for kind in outside bound named; do
            fresh_txnfs
            untar_and_sync "$MNT/old"
            record_time "$kind" "tree_$kind"
            [[ -s $MNT/new/.git/index && ! -e $MNT/old ]]
            unmount_txnfs
        done
    done
    compare "the tree work in a shell's transaction" ms bound outside outside '<= 2'
    compare 'the tree work in a named transaction' ms named outside outside '<= 2'
    for kind in outside bound named; do
        parts=
        for part in untar find grep git rm commit; do
            parts+=", $part $(with_unit "$(median "$kind.$part")" ms)"
        done
        echo "  $kind:${parts#,}"
    done
}

# ---- A large file ----

row_bulk() {
    local round system
    for ((round = 0; round < ROUNDS; round++)); do
        for system in txnfs fuse2fs; do
            "fresh_$system"
            record_output "$system.write" files write "$MNT" "$BULK_MIB"
            "unmount_$system"
            evict "$IMAGE"
            "mount_$system"
            record_output "$system.read" files read "$MNT" "$BULK_MIB"
            "unmount_$system"
        done
        rm -f "$IMAGE"
        sync -f "$WORK"
        record_output host.write files write "$PLAIN" "$BULK_MIB"
        evict "$PLAIN/bulk"
        record_output host.read files read "$PLAIN" "$BULK_MIB"
        rm "$PLAIN/bulk"
    done
    compare "$BULK_MIB MiB written and synced" ms txnfs.write "$HOST" host.write '<= 1.5'
    compare 'the same' ms txnfs.write fuse2fs fuse2fs.write '< 1'
    compare "$BULK_MIB MiB read with cold caches" ms txnfs.read "$HOST" host.read '<= 1.5'
    compare 'the same' ms txnfs.read fuse2fs fuse2fs.read '< 1'
}

# ---- Many files ----

peak_memory_mib() { awk '$1 == "VmHWM:" { print $2 / 1024 }' "/proc/$DAEMON_PID/status"; }

# Every store is killed with the same number of commits in its log.
row_million() {
    local round count tenth=$((STORE_FILES / 10)) large=$STORE_FILES
    local counts=(1000 "$large")
    ((tenth == 1000)) || counts+=("$tenth")
    for count in "${counts[@]}"; do
        mount_txnfs "$IMAGE.$count"
        record_output "$count.fill" files store "$MNT" "$count"
        record_output "$count.memory" peak_memory_mib
        unmount_txnfs
    done
    for ((round = 0; round < ROUNDS; round++)); do
        for count in "${counts[@]}"; do
            mount_txnfs "$IMAGE.$count"
            record "$count.lookup" "$(calculate "$(files lookup "$MNT" "$count") / 1000")"
            record_commits "$count" scatter "$MNT" 1 "$TRIAL" "$count"
            ctl checkpoint
            commits scatter "$MNT" 1 1000 "$count" >/dev/null
            kill_txnfs "$IMAGE.$count"
            record_time "$count.mount" txnfs mount "$IMAGE.$count" "$MNT" >/dev/null
            DAEMON_PID=$(statistic pid)
            unmount_txnfs
        done
    done
    compare "commit, anywhere in $large files" us "$large.mean_us" 'in 1000' 1000.mean_us '<= 1.5'
    compare "first lookup, anywhere in $large files" us "$large.lookup" 'in 1000' 1000.lookup '<= 1.5'
    compare "mount after kill -9 with $large files" ms "$large.mount" "with $tenth" "$tenth.mount" '<= 1.5'
    show 'peak memory while creating them' MiB "$(median "$large.memory")" '< 256'
    show 'time to create them' ms "$(median "$large.fill")"
}

# flat_work KIND STAGE COUNT: prints the time, which in a transaction includes the commit.
flat_work() {
    local spent_us start
    [[ $1 == directory ]] || ctl begin
    spent_us=$(files "$2" "$MNT/flat" "$3")
    start=${EPOCHREALTIME/./}
    [[ $1 == directory ]] || ctl commit
    echo $((spent_us + ${EPOCHREALTIME/./} - start))
}

row_growth() {
    local round kind count stage few=$GROWTH_FILES many=$((10 * GROWTH_FILES))
    for ((round = 0; round < FEW_ROUNDS; round++)); do
        for kind in directory transaction; do
            for count in "$few" "$many"; do
                fresh_txnfs
                mkdir "$MNT/flat"
                for stage in create list delete; do
                    record_output "$kind.$stage.$count" flat_work "$kind" "$stage" "$count"
                done
                unmount_txnfs
            done
        done
    done
    for kind in directory transaction; do
        for stage in create list delete; do
            compare "$stage $many files in one $kind" ms "$kind.$stage.$many" "$few files" \
                "$kind.$stage.$few" '<= 12'
        done
    done
}

# ---- Nothing ----

daemon_cpu_us() { awk '{ ns += $1 } END { printf "%.0f\n", ns / 1000 }' "/proc/$DAEMON_PID"/task/*/schedstat; }
daemon_writes() { awk '$1 == "syscw:" { print $2 }' "/proc/$DAEMON_PID/io"; }

# The watch begins once the five seconds in which a change must reach the disk are over.
row_idle() {
    local cpu_us writes
    fresh_txnfs
    commits overwrite "$MNT" 4 100 >/dev/null
    files create "$MNT" 100 >/dev/null
    sleep 5
    cpu_us=$(daemon_cpu_us) writes=$(daemon_writes)
    sleep "$IDLE_S"
    show "processor time in $IDLE_S idle seconds" us $(($(daemon_cpu_us) - cpu_us)) '== 0'
    show "writes in $IDLE_S idle seconds" '' $(($(daemon_writes) - writes)) '== 0'
    unmount_txnfs
}
