/* Restore, revert and the list of changes, on random histories of a small tree. */
#include "fs/review/changes.h"
#include "fs/review/restore.h"
#include "fs/review/revert.h"
#include "tests/support/tree_rig.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

static const char HEADER[] = "change\ttype\tdiffers\told\tnew\n";

static uint32_t history_count(void)
{
    return dice_is_soak() ? 2000 : 60;
}

static void assert_same(char *left, char *right)
{
    assert_string_equal(left, right);
    free(left);
    free(right);
}

static void commit_at_random(struct rig *rig, uint32_t count)
{
    rig_begin(rig);
    rig_change_at_random(rig, count);
    rig_commit(rig);
}

static char *list_changes(const struct tree *tree)
{
    char *text = NULL;
    size_t size_bytes = 0;
    FILE *out = open_memstream(&text, &size_bytes);
    assert_int_equal(changes_print(tree, out), 0);
    assert_int_equal(fclose(out), 0);
    return text;
}

static void restore_gives_the_snapshot(void **state)
{
    (void)state;
    for (uint32_t history = 0; history < history_count(); history++) {
        struct rig rig;
        struct store_snapshot *snapshots[3];
        rig_open(&rig, history);
        for (size_t i = 0; i < 3; i++) {
            commit_at_random(&rig, 30);
            assert_int_equal(store_snapshot_acquire(rig.store, &snapshots[i]), 0);
        }
        for (size_t round = 0; round < 5; round++) {
            const struct tree wanted = {.store = rig.store,
                                        .snapshot = snapshots[dice_below(&rig.dice, 3)]};
            commit_at_random(&rig, dice_below(&rig.dice, 20));
            rig_begin(&rig);
            rig_change_at_random(&rig, dice_below(&rig.dice, 10));
            assert_int_equal(restore_snapshot(&rig.tree, wanted.snapshot), 0);
            rig_commit(&rig);
            assert_same(rig_describe(&rig.committed, ".", true), rig_describe(&wanted, ".", true));
        }
        for (size_t i = 0; i < 3; i++)
            store_snapshot_release(rig.store, snapshots[i]);
        rig_assert_sound(&rig);
        rig_close(&rig);
    }
}

static void restore_waits_only_for_what_differs(void **state)
{
    (void)state;
    struct rig rig;
    struct store_snapshot *snapshot;
    rig_open(&rig, 0);
    rig_begin(&rig);
    const uint64_t same = rig_create(&rig, "same", S_IFREG, 100000);
    rig_commit(&rig);
    assert_int_equal(store_snapshot_acquire(rig.store, &snapshot), 0);
    rig_begin(&rig);
    const uint64_t later = rig_create(&rig, "later", S_IFREG, 1);
    rig_commit(&rig);

    struct tree readers[] = {rig_new_transaction(&rig), rig_new_transaction(&rig)};
    assert_int_equal(tree_access_file(&readers[0], same, TXN_EXCLUSIVE, 0), 0);
    assert_int_equal(tree_access_file(&readers[1], later, TXN_SHARED, 0), 0);
    rig_begin(&rig);
    assert_int_equal(restore_snapshot(&rig.tree, snapshot), -EAGAIN);
    assert_false(txn_seek_written(rig.tree.txn, &(struct store_key){0}));
    txn_free(readers[1].txn);
    assert_int_equal(restore_snapshot(&rig.tree, snapshot), 0);
    assert_same(list_changes(&rig.tree),
                strdup("change\ttype\tdiffers\told\tnew\ndeleted\tfile\t-\tlater\t\n"));
    rig_commit(&rig);
    txn_free(readers[0].txn);

    struct inode orphan;
    assert_int_equal(inode_read(&rig.committed, later, &orphan), 0);
    assert_true(orphan.links == 0 && orphan.size_bytes == 1);
    store_snapshot_release(rig.store, snapshot);
    rig_assert_sound(&rig);
    rig_close(&rig);
}

static bool commits(struct txn *txn)
{
    uint64_t sequence = 0;
    const bool has_committed = txn_commit(txn, &sequence) == 0;
    if (has_committed)
        txn_complete(txn);
    txn_free(txn);
    return has_committed;
}

/* Whichever of the two the protocol lets through, the tree must be sound. */
static void restore_races_with_other_changes(void **state)
{
    (void)state;
    uint32_t double_commits = 0;
    for (uint32_t history = 0; history < history_count(); history++) {
        struct rig rig;
        rig_open(&rig, history);
        rig_use_protocol(&rig, (enum txn_protocol)(history % (TXN_MULTIVERSION + 1)));
        commit_at_random(&rig, 40);
        for (size_t round = 0; round < 20; round++) {
            struct store_snapshot *snapshot;
            assert_int_equal(store_snapshot_acquire(rig.store, &snapshot), 0);
            commit_at_random(&rig, 3);
            rig_begin(&rig);
            struct tree restorer = rig_new_transaction(&rig);
            rig_change_at_random(&rig, 3);
            const bool is_ready = restore_snapshot(&restorer, snapshot) == 0;
            if (!is_ready)
                txn_fail(restorer.txn, ECANCELED, "gave way");
            struct txn *const both[] = {restorer.txn, rig.tree.txn};
            const bool first = commits(both[round % 2]);
            double_commits += commits(both[1 - round % 2]) && first;
            store_snapshot_release(rig.store, snapshot);
        }
        rig_assert_sound(&rig);
        rig_close(&rig);
    }
    assert_true(double_commits > 0);
}

/* Whether each directory above the path is the same one in both views. */
static bool has_same_parents(const struct rig *rig, const char *path)
{
    char parent[RIG_PATH_BYTES];
    for (const char *slash = path; (slash = strchr(slash, '/')); slash++) {
        snprintf(parent, sizeof parent, "%.*s", (int)(slash - path), path);
        if (rig_find(&rig->tree, parent) != rig_find(&rig->committed, parent))
            return false;
    }
    return true;
}

enum outcome {
    CHANGED,
    UNCHANGED,
    REFUSED,
    OUTCOMES
};

static enum outcome revert_and_judge(struct rig *rig, const char *path)
{
    char message[STORE_MESSAGE_BYTES];
    char *before = rig_describe(&rig->tree, ".", true);
    const int result = revert_path(&rig->tree, path, message, sizeof message);
    char *after = rig_describe(&rig->tree, ".", true);
    const bool is_unchanged = strcmp(before, after) == 0;
    free(before);
    free(after);
    if (result < 0) {
        assert_true(is_unchanged);
        assert_non_null(strstr(message, result == -EBUSY ? "; revert \"" : "no such path"));
        return result == -EBUSY ? REFUSED : UNCHANGED;
    }
    if (has_same_parents(rig, path))
        assert_same(rig_describe(&rig->tree, path, false),
                    rig_describe(&rig->committed, path, false));
    return is_unchanged ? UNCHANGED : CHANGED;
}

static void revert_gives_the_last_commit_and_a_sound_tree(void **state)
{
    (void)state;
    uint32_t outcomes[OUTCOMES] = {0};
    for (uint32_t history = 0; history < history_count(); history++) {
        struct rig rig;
        rig_open(&rig, history);
        commit_at_random(&rig, 40);
        for (size_t round = 0; round < 8; round++) {
            rig_begin(&rig);
            for (size_t step = 0; step < 3; step++) {
                if (dice_one_in(&rig.dice, 5))
                    assert_int_equal(txn_savepoint(rig.tree.txn, "s"), 0);
                rig_change_at_random(&rig, dice_below(&rig.dice, 15));
                char path[RIG_PATH_BYTES];
                rig_random_path(&rig, path);
                outcomes[revert_and_judge(&rig, path)]++;
            }
            rig_commit(&rig);
            rig_assert_sound(&rig);
        }
        rig_close(&rig);
    }
    assert_true(outcomes[CHANGED] > 0 && outcomes[REFUSED] > 0);
}

static void reverting_the_root_leaves_no_change(void **state)
{
    (void)state;
    for (uint32_t history = 0; history < history_count(); history++) {
        struct rig rig;
        char message[STORE_MESSAGE_BYTES];
        rig_open(&rig, history);
        commit_at_random(&rig, 40);
        rig_begin(&rig);
        rig_change_at_random(&rig, 30);
        char *changed = rig_describe(&rig.tree, ".", true);
        const bool has_savepoint = history % 2;
        if (has_savepoint)
            assert_int_equal(txn_savepoint(rig.tree.txn, "s"), 0);
        assert_int_equal(revert_path(&rig.tree, ".", message, sizeof message), 0);
        assert_same(rig_describe(&rig.tree, ".", false), rig_describe(&rig.committed, ".", false));
        assert_same(list_changes(&rig.tree), strdup(HEADER));
        if (has_savepoint) {
            assert_int_equal(txn_rollback_to(rig.tree.txn, "s"), 0);
            assert_same(rig_describe(&rig.tree, ".", true), strdup(changed));
        }
        free(changed);
        rig_commit(&rig);
        rig_assert_sound(&rig);
        rig_close(&rig);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(restore_gives_the_snapshot),
        cmocka_unit_test(restore_waits_only_for_what_differs),
        cmocka_unit_test(restore_races_with_other_changes),
        cmocka_unit_test(revert_gives_the_last_commit_and_a_sound_tree),
        cmocka_unit_test(reverting_the_root_leaves_no_change),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
