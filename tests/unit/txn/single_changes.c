/* Single changes among transactions, and the holds that they can keep after commit. */
#include "tests/support/txn/rig.h"

static void start(enum txn_protocol protocol, enum txn_policy policy)
{
    rig_start((struct txn_manager_options){.protocol = protocol, .policy = policy});
    rig_set("a", "old");
}

/* Truncates a, as the first half of another shell's `echo 7 > a`. */
static struct txn *hold(bool hides)
{
    struct txn *single = rig_begin_single();
    assert_done(rig_write_blind(single, "a", ""));
    assert_done(rig_put(single, "a.1", NULL));
    assert_done(rig_put(single, "a.2", "new"));
    assert_done(txn_commit_and_hold(single, rig_key("a"), hides));
    return single;
}

/* T10 */
static void a_single_change_neither_dies_nor_kills(void **state)
{
    (void)state;
    for (enum txn_policy policy = TXN_DETECT; policy <= TXN_TIMEOUT; policy++) {
        start(TXN_LOCKING, policy);
        struct txn *old = rig_begin();
        struct txn *single = rig_begin_single();
        struct txn *young = rig_begin();
        assert_done(rig_write(old, "a", "1"));
        assert_done(rig_write(young, "b", "1"));
        assert_waits(rig_write(single, "a", "2"));
        assert_done(rig_commit(old));
        assert_true(rig_was_woken(single));
        assert_waits(rig_read(young, "a"));
        assert_done(rig_write(single, "a", "2"));
        assert_done(rig_commit(single));
        assert_done(rig_read(young, "a"));
        assert_int_equal(rig_stats().conflicts, 0);
    }
}

/* T10 */
static void a_single_change_is_the_first_victim(void **state)
{
    (void)state;
    for (enum txn_policy policy = TXN_DETECT; policy <= TXN_TIMEOUT; policy++) {
        start(TXN_LOCKING, policy);
        struct txn *single =
            rig_begin_with((struct txn_options){.kind = TXN_SINGLE, .rollbacks = 9});
        struct txn *txn = rig_begin();
        assert_done(rig_read(txn, "b"));
        assert_done(rig_write(single, "a", "2"));
        assert_waits(rig_write(single, "b", "2"));
        assert_done(rig_read(txn, "a"));
        assert_failed(single);
        assert_done(txn_restart(single));
        assert_waits(rig_write(single, "a", "2"));
        assert_int_equal(rig_stats().conflicts + rig_stats().deadlocks, 0);
    }
}

static void a_waiting_single_change_holds_up_no_other_and_starts_afresh(void **state)
{
    (void)state;
    start(TXN_LOCKING, TXN_DETECT);
    struct txn *txn = rig_begin();
    struct txn *single = rig_begin_single();
    assert_done(rig_read(txn, "b"));
    assert_done(rig_write(single, "a", "stale"));
    assert_waits(rig_write(single, "b", "2"));
    rig_set("a", "passed");
    assert_sees(single, "a", "passed");
}

/* T10 */
static void an_older_transaction_is_not_late_for_a_waiting_single_change(void **state)
{
    (void)state;
    start(TXN_TIMESTAMP, TXN_DETECT);
    struct txn *txn = rig_begin();
    struct txn *single = rig_begin_single();
    assert_done(rig_write(txn, "b", "1"));
    assert_done(rig_write(single, "a", "2"));
    assert_waits(rig_write(single, "b", "2"));
    assert_done(rig_write(txn, "a", "1"));
    assert_waits(rig_write(single, "a", "2"));
    assert_done(rig_commit(txn));
    assert_done(rig_write(single, "a", "2"));
    assert_done(rig_write(single, "b", "2"));
    assert_done(rig_commit(single));
}

/* T17 */
static void a_hold_keeps_transactions_out_and_lets_the_write_in(void **state)
{
    (void)state;
    for (enum txn_policy policy = TXN_DETECT; policy <= TXN_TIMEOUT; policy++) {
        start(TXN_LOCKING, policy);
        struct txn *reader = rig_begin();
        struct txn *weak = rig_begin_with((struct txn_options){.isolation = TXN_READ_COMMITTED});
        assert_done(rig_read(weak, "a"));
        struct txn *holder = hold(true);
        struct txn *blind = rig_begin_single();
        assert_waits(rig_read(reader, "a"));
        assert_waits(rig_read(weak, "a"));
        assert_waits(rig_write_blind(blind, "a", ""));
        txn_fail(holder, EIO, "ignored");
        rig_set("a", "7");
        assert_false(rig_was_woken(reader));
        rig_free(holder);
        assert_done(rig_read(reader, "a"));
        assert_done(rig_read(weak, "a"));
        assert_sees(reader, "a", "7");
    }
}

/* T17 */
static void a_blind_change_granted_before_a_hold_still_waits_for_it(void **state)
{
    (void)state;
    start(TXN_LOCKING, TXN_DETECT);
    struct txn *txn = rig_begin();
    struct txn *first = rig_begin_single();
    struct txn *second = rig_begin_single();
    assert_done(rig_read(txn, "a"));
    assert_waits(rig_write_blind(first, "a", ""));
    assert_waits(rig_write_blind(second, "a", ""));
    assert_done(rig_commit(txn));
    assert_done(rig_write_blind(first, "a", ""));
    assert_done(txn_commit_and_hold(first, rig_key("a"), true));
    assert_waits(rig_write_blind(second, "a", ""));
    rig_free(first);
    assert_done(rig_write_blind(second, "a", ""));
}

/* T17 */
static void a_hold_can_hide_its_item_from_new_snapshots(void **state)
{
    (void)state;
    for (int hides = 0; hides < 2; hides++) {
        start(TXN_LOCKING, TXN_DETECT);
        rig_set("0", "old");
        rig_set("a.1", "old");
        struct txn *holder = hold(hides);
        rig_set("0", "new");
        rig_set("b", "new");
        struct txn *reader = rig_begin_with((struct txn_options){.kind = TXN_READ_ONLY});
        rig_free(holder);
        assert_sees(reader, "a", hides ? "old" : "");
        assert_string_equal(rig_list(reader, ""),
                            hides ? "0=new a=old a.1=old b=new " : "0=new a= a.2=new b=new ");
    }
}

/* T17 */
static void who_saw_the_hidden_state_cannot_write_over_the_new(void **state)
{
    (void)state;
    static const enum txn_protocol PROTOCOLS[] = {TXN_LOCKING, TXN_OPTIMISTIC, TXN_MULTIVERSION};
    for (int index = 0; index < 3; index++) {
        start(PROTOCOLS[index], TXN_DETECT);
        struct txn *holder = hold(true);
        struct txn *txn = rig_begin_with(
            (struct txn_options){.isolation = index ? TXN_SERIALIZABLE : TXN_SNAPSHOT});
        assert_done(rig_read(txn, "a"));
        assert_sees(txn, "a", "old");
        const bool is_optimistic = PROTOCOLS[index] == TXN_OPTIMISTIC;
        assert_int_equal(rig_write(txn, "a", "old+1"), is_optimistic ? 0 : -EAGAIN);
        if (is_optimistic)
            assert_waits(rig_commit(txn));
        rig_free(holder);
        assert_true(rig_was_woken(txn));
        assert_loses(is_optimistic ? rig_commit(txn) : rig_write(txn, "a", "old+1"));
    }
}

/* T17 */
static void a_hidden_change_is_no_version_for_younger_transactions(void **state)
{
    (void)state;
    start(TXN_MULTIVERSION, TXN_DETECT);
    struct txn *single = rig_begin_single();
    struct txn *txn = rig_begin();
    assert_done(rig_write_blind(single, "a", ""));
    assert_done(rig_write(single, "b", "1"));
    assert_done(txn_commit_and_hold(single, rig_key("a"), true));
    assert_done(rig_read(txn, "a"));
    assert_string_equal(rig_list(txn, ""), "a=old b=1 ");
}

static void timestamp_readers_wait_out_a_hold_and_survive_its_end(void **state)
{
    (void)state;
    start(TXN_TIMESTAMP, TXN_DETECT);
    struct txn *holder = hold(true);
    rig_set("a", "7");
    struct txn *txn = rig_begin();
    assert_waits(rig_read(txn, "a"));
    rig_free(holder);
    assert_done(rig_read(txn, "a"));
    assert_sees(txn, "a", "7");
}

/* T10: the caller runs it again at once, so a second loss would repeat for ever. */
static void a_single_change_that_lost_by_passing_a_waiter_does_not_pass_again(void **state)
{
    (void)state;
    start(TXN_LOCKING, TXN_DETECT);
    struct txn *txn = rig_begin();
    struct txn *single = rig_begin_single();
    hold(true);
    assert_done(rig_write(txn, "b", "1"));
    assert_waits(rig_read(txn, "a"));
    assert_done(rig_write(single, "a", "2"));
    assert_loses(rig_write(single, "b", "2"));
    assert_done(txn_restart(single));
    assert_waits(rig_write(single, "a", "2"));
}

/* T10 */
static void a_single_change_upgrades_in_its_turn(void **state)
{
    (void)state;
    start(TXN_LOCKING, TXN_DETECT);
    struct txn *creator = rig_begin();
    struct txn *lister = rig_begin();
    struct txn *single = rig_begin_single();
    assert_done(rig_access(creator, "d/", TXN_INTENT_EXCLUSIVE, 0));
    assert_waits(rig_read(lister, "d/"));
    assert_done(rig_access(single, "d/", TXN_INTENT_SHARED, 0));
    assert_waits(rig_access(single, "d/", TXN_INTENT_EXCLUSIVE, 0));
    assert_done(rig_commit(creator));
    assert_done(rig_read(lister, "d/"));
}

/* T10 */
static void a_cycle_left_to_time_out_traps_no_single_change(void **state)
{
    (void)state;
    start(TXN_LOCKING, TXN_TIMEOUT);
    struct txn *first = rig_begin();
    struct txn *second = rig_begin();
    struct txn *single = rig_begin_single();
    assert_done(rig_write(first, "a", "1"));
    assert_done(rig_read(second, "b"));
    assert_waits(rig_read(second, "a"));
    assert_done(rig_read(single, "b"));
    assert_waits(rig_read(single, "a"));
    assert_waits(rig_write(first, "b", "1"));
    assert_failed(single);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_single_change_neither_dies_nor_kills),
        RIG_TEST(a_single_change_is_the_first_victim),
        RIG_TEST(a_waiting_single_change_holds_up_no_other_and_starts_afresh),
        RIG_TEST(an_older_transaction_is_not_late_for_a_waiting_single_change),
        RIG_TEST(a_hold_keeps_transactions_out_and_lets_the_write_in),
        RIG_TEST(a_blind_change_granted_before_a_hold_still_waits_for_it),
        RIG_TEST(a_hold_can_hide_its_item_from_new_snapshots),
        RIG_TEST(who_saw_the_hidden_state_cannot_write_over_the_new),
        RIG_TEST(a_hidden_change_is_no_version_for_younger_transactions),
        RIG_TEST(timestamp_readers_wait_out_a_hold_and_survive_its_end),
        RIG_TEST(a_single_change_that_lost_by_passing_a_waiter_does_not_pass_again),
        RIG_TEST(a_single_change_upgrades_in_its_turn),
        RIG_TEST(a_cycle_left_to_time_out_traps_no_single_change),
    };
    return cmocka_run_group_tests(tests, rig_open_store, rig_close_store);
}
