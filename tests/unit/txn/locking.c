/* The default protocol: states, queues, debts, replaced reads, and the isolation levels. */
#include "tests/support/txn/rig.h"

static void start(void)
{
    rig_start((struct txn_manager_options){0});
    rig_set("a", "0");
    rig_set("b", "0");
}

static struct txn *begin_at(enum txn_isolation isolation)
{
    return rig_begin_with((struct txn_options){.isolation = isolation});
}

static int defer(struct txn *txn, const char *item)
{
    return rig_access(txn, item, TXN_SHARED, TXN_DEFER);
}

static int replace(struct txn *txn, const char *item)
{
    return txn_replace_read(txn, rig_key(item), TXN_EXCLUSIVE, 0);
}

/* T1 */
static void writes_are_private_until_commit(void **state)
{
    (void)state;
    start();
    struct txn *txn = rig_begin();
    assert_done(rig_write(txn, "a", "1"));
    assert_done(rig_write(txn, "b", NULL));
    assert_string_equal(rig_list(txn, ""), "a=1 ");
    assert_string_equal(rig_list(NULL, ""), "a=0 b=0 ");

    uint64_t sequence;
    assert_done(txn_commit(txn, &sequence));
    assert_int_equal(sequence, store_sequence(rig_store));
    assert_int_equal(txn_state(txn), TXN_PARTIALLY_COMMITTED);
    assert_int_equal(rig_describe(txn).lock_count, 0);
    assert_string_equal(rig_list(NULL, ""), "a=1 ");
    txn_complete(txn);
    assert_int_equal(txn_state(txn), TXN_COMMITTED);
}

/* T4 */
static void a_commit_without_writes_covers_what_it_read(void **state)
{
    (void)state;
    start();
    struct txn *txn = rig_begin();
    uint64_t sequence = 0;
    assert_done(rig_read(txn, "a"));
    assert_done(txn_commit(txn, &sequence));
    assert_int_equal(sequence, store_sequence(rig_store));
}

static void a_failed_transaction_can_only_end_or_restart(void **state)
{
    (void)state;
    start();
    struct txn *txn = rig_begin();
    struct txn *waiter = rig_begin();
    const struct txn_description before = rig_describe(txn);
    assert_done(rig_write(txn, "a", "1"));
    assert_waits(rig_read(waiter, "a"));
    txn_fail(txn, ETIMEDOUT, "too slow");

    assert_true(rig_was_woken(waiter));
    assert_reason(txn, "too slow");
    assert_int_equal(rig_describe(txn).error, ETIMEDOUT);
    assert_sees(txn, "a", "0");
    assert_int_equal(rig_read(txn, "b"), -ECANCELED);
    assert_int_equal(rig_put(txn, "b", "1"), -ECANCELED);
    assert_int_equal(rig_commit(txn), -ECANCELED);

    assert_done(txn_restart(txn));
    assert_int_equal(rig_describe(txn).id, before.id);
    assert_int_equal(rig_describe(txn).age, before.age);
    assert_int_equal(rig_describe(txn).rollbacks, 1);
    assert_reason(txn, "");
    assert_done(rig_write(txn, "b", "1"));
}

static void names_in_one_directory_conflict_only_with_a_listing(void **state)
{
    (void)state;
    start();
    struct txn *first = rig_begin();
    struct txn *second = rig_begin();
    struct txn *lister = rig_begin();
    assert_done(rig_access(first, "d/", TXN_INTENT_EXCLUSIVE, 0));
    assert_done(rig_write(first, "d/x", "1"));
    assert_done(rig_access(second, "d/", TXN_INTENT_EXCLUSIVE, 0));
    assert_done(rig_write(second, "d/y", "2"));
    assert_waits(rig_read(lister, "d/"));
    assert_done(rig_commit(first));
    assert_false(rig_was_woken(lister));
    assert_done(rig_read(second, "d/"));
    assert_true(txn_holds(second, rig_key("d/"), TXN_SHARED_INTENT_EXCLUSIVE));
    assert_done(rig_commit(second));
    assert_done(rig_read(lister, "d/"));
    assert_string_equal(rig_list(lister, "d/"), "d/x=1 d/y=2 ");
}

static void trying_and_cancelling_leave_no_trace(void **state)
{
    (void)state;
    start();
    struct txn *holder = rig_begin();
    struct txn *writer = rig_begin();
    struct txn *reader = rig_begin();
    assert_done(rig_read(holder, "a"));
    assert_waits(rig_access(writer, "a", TXN_EXCLUSIVE, TXN_TRY));
    assert_false(txn_has_asked(writer, rig_key("a")));
    assert_waits(rig_write(writer, "a", "1"));
    assert_waits(rig_write(writer, "a", "1"));
    assert_waits(rig_read(reader, "a"));
    assert_int_equal(rig_stats().waits, 2);
    txn_cancel_waits(writer);
    assert_false(txn_has_asked(writer, rig_key("a")));
    assert_true(rig_was_woken(reader));
    assert_true(txn_holds(reader, rig_key("a"), TXN_SHARED));
}

/* T11 */
static void a_debt_is_cleared_if_its_key_is_unchanged(void **state)
{
    (void)state;
    start();
    struct txn *writer = rig_begin();
    struct txn *debtor = rig_begin();
    assert_done(rig_write(writer, "a", "1"));
    assert_waits(defer(debtor, "a"));
    txn_cancel_waits(debtor);
    assert_true(txn_has_asked(debtor, rig_key("a")));
    assert_waits(txn_settle(debtor));
    assert_waits(rig_commit(debtor));
    rig_free(writer);
    assert_true(rig_was_woken(debtor));
    assert_done(rig_commit(debtor));
}

/* T11 */
static void a_debt_is_broken_if_its_key_changes(void **state)
{
    (void)state;
    start();
    struct txn *writer = rig_begin();
    struct txn *debtor = rig_begin();
    struct txn *other = rig_begin();
    assert_done(rig_write(writer, "n", "new"));
    assert_waits(defer(debtor, "n"));
    assert_waits(defer(other, "n"));
    assert_done(rig_commit(writer));
    assert_waits(defer(debtor, "n"));
    assert_false(txn_holds(debtor, rig_key("n"), TXN_SHARED));
    assert_loses(txn_settle(debtor));
    assert_loses(rig_read(other, "n"));
    assert_reason(other, "stale read: another transaction changed n between this one's look at it "
                         "and its turn");
}

/* T11 */
static void a_debt_is_broken_by_a_value_that_comes_and_goes(void **state)
{
    (void)state;
    start();
    struct txn *first = rig_begin();
    struct txn *second = rig_begin();
    struct txn *debtor = rig_begin();
    assert_done(rig_write(first, "a", "1"));
    assert_waits(rig_write(second, "a", "0"));
    assert_waits(defer(debtor, "a"));
    assert_done(rig_commit(first));
    assert_waits(defer(debtor, "a"));
    assert_done(rig_write(second, "a", "0"));
    assert_done(rig_commit(second));
    assert_loses(txn_settle(debtor));
}

/* Half have their reads granted together and replace them last first; half have debts. */
static void fifty_appenders_commit_in_the_order_of_their_arrival(void **state)
{
    (void)state;
    enum {
        COUNT = 50
    };
    start();
    struct txn *holder = rig_begin();
    struct txn *txns[COUNT];
    assert_done(rig_write(holder, "a", "1"));
    for (int index = 0; index < COUNT; index++) {
        txns[index] = rig_begin();
        assert_waits(index % 2 ? defer(txns[index], "a") : rig_read(txns[index], "a"));
    }
    assert_done(rig_commit(holder));
    for (int index = COUNT - 1; index > 0; index--)
        assert_waits(replace(txns[index], "a"));
    assert_done(replace(txns[0], "a"));
    for (int index = 0; index < COUNT; index++) {
        assert_done(rig_write(txns[index], "a", "2"));
        assert_done(rig_commit(txns[index]));
    }
    assert_int_equal(rig_stats().conflicts, 0);
}

static void a_replaced_read_keeps_its_place_in_the_queue(void **state)
{
    (void)state;
    start();
    struct txn *holder = rig_begin();
    struct txn *early = rig_begin();
    struct txn *late = rig_begin();
    assert_done(rig_write(holder, "a", "1"));
    assert_waits(defer(early, "a"));
    assert_waits(rig_write(late, "a", "3"));
    assert_waits(txn_replace_read(early, rig_key("a"), TXN_EXCLUSIVE, TXN_TRY));
    assert_waits(txn_settle(early));
    assert_waits(replace(early, "a"));
    assert_done(txn_settle(early));
    assert_done(rig_commit(holder));
    assert_done(rig_write(early, "a", "2"));
    assert_waits(rig_write(late, "a", "3"));
}

static void a_read_only_transaction_never_waits(void **state)
{
    (void)state;
    start();
    struct txn *writer = rig_begin();
    assert_done(rig_write(writer, "a", "1"));
    struct txn *reader = rig_begin_with((struct txn_options){.kind = TXN_READ_ONLY});
    assert_done(rig_read(reader, "a"));
    assert_done(defer(reader, "a"));
    assert_done(rig_commit(writer));
    assert_sees(reader, "a", "0");
    assert_true(txn_holds(reader, rig_key("b"), TXN_SHARED));
    assert_int_equal(rig_write(reader, "b", "1"), -EROFS);
    assert_done(rig_commit(reader));
}

static void a_read_only_transaction_can_be_given_its_snapshot(void **state)
{
    (void)state;
    start();
    struct store_snapshot *snapshot;
    assert_done(store_snapshot_acquire(rig_store, &snapshot));
    rig_set("a", "1");
    struct txn *reader =
        rig_begin_with((struct txn_options){.kind = TXN_READ_ONLY, .snapshot = snapshot});
    store_snapshot_release(rig_store, snapshot);
    assert_sees(reader, "a", "0");
    txn_fail(reader, EIO, "a fault");
    assert_done(txn_restart(reader));
    assert_sees(reader, "a", "0");
}

static void under_snapshot_isolation_the_first_committer_wins(void **state)
{
    (void)state;
    start();
    struct txn *first = begin_at(TXN_SNAPSHOT);
    struct txn *second = begin_at(TXN_SNAPSHOT);
    struct txn *third = begin_at(TXN_SNAPSHOT);
    assert_done(rig_write(first, "a", "1"));
    assert_done(rig_read(second, "a"));
    assert_waits(rig_write(second, "a", "2"));
    assert_done(rig_commit(first));
    assert_sees(second, "a", "0");
    assert_true(rig_was_woken(second));
    assert_loses(rig_write(second, "a", "2"));
    assert_reason(second, "first committer wins: transaction 3 changed a after this one's "
                          "snapshot was taken");
    rig_set("b", "outside");
    assert_loses(rig_write(third, "b", "3"));
}

static void snapshot_isolation_allows_write_skew_but_not_of_structure(void **state)
{
    (void)state;
    start();
    struct txn *first = begin_at(TXN_SNAPSHOT);
    struct txn *second = begin_at(TXN_SNAPSHOT);
    struct txn *remover = begin_at(TXN_SNAPSHOT);
    assert_done(rig_read(first, "b"));
    assert_done(rig_read(second, "a"));
    assert_done(rig_write(first, "a", "1"));
    assert_done(rig_write(second, "b", "1"));
    assert_done(rig_access(first, "d/", TXN_INTENT_EXCLUSIVE, 0));
    assert_done(rig_commit(first));
    assert_done(rig_access(second, "d/", TXN_INTENT_EXCLUSIVE, 0));
    assert_done(rig_commit(second));
    assert_done(rig_read(remover, "d/"));
    assert_done(rig_access(remover, "d/", TXN_SHARED, TXN_EXPLICIT));
    assert_loses(rig_access(remover, "d/", TXN_SHARED, TXN_STRUCTURAL));
}

static void read_committed_sees_each_commit_and_locks_only_what_it_must(void **state)
{
    (void)state;
    start();
    struct txn *reader = begin_at(TXN_READ_COMMITTED);
    struct txn *writer = rig_begin();
    assert_done(rig_write(writer, "a", "1"));
    assert_done(rig_read(reader, "a"));
    assert_sees(reader, "a", "0");
    assert_false(txn_holds(reader, rig_key("a"), TXN_SHARED));
    assert_waits(rig_access(reader, "a", TXN_SHARED, TXN_STRUCTURAL));
    assert_done(rig_commit(writer));
    assert_sees(reader, "a", "1");
    assert_done(rig_write(reader, "a", "2"));
}

static void other_levels_need_locking(void **state)
{
    (void)state;
    rig_start((struct txn_manager_options){.protocol = TXN_OPTIMISTIC});
    assert_null(begin_at(TXN_SNAPSHOT));
    assert_null(begin_at(TXN_READ_COMMITTED));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(writes_are_private_until_commit),
        RIG_TEST(a_commit_without_writes_covers_what_it_read),
        RIG_TEST(a_failed_transaction_can_only_end_or_restart),
        RIG_TEST(names_in_one_directory_conflict_only_with_a_listing),
        RIG_TEST(trying_and_cancelling_leave_no_trace),
        RIG_TEST(a_debt_is_cleared_if_its_key_is_unchanged),
        RIG_TEST(a_debt_is_broken_if_its_key_changes),
        RIG_TEST(a_debt_is_broken_by_a_value_that_comes_and_goes),
        RIG_TEST(fifty_appenders_commit_in_the_order_of_their_arrival),
        RIG_TEST(a_replaced_read_keeps_its_place_in_the_queue),
        RIG_TEST(a_read_only_transaction_never_waits),
        RIG_TEST(a_read_only_transaction_can_be_given_its_snapshot),
        RIG_TEST(under_snapshot_isolation_the_first_committer_wins),
        RIG_TEST(snapshot_isolation_allows_write_skew_but_not_of_structure),
        RIG_TEST(read_committed_sees_each_commit_and_locks_only_what_it_must),
        RIG_TEST(other_levels_need_locking),
    };
    return cmocka_run_group_tests(tests, rig_open_store, rig_close_store);
}
