/* Fails each allocation, snapshot and commit in turn, in a story that takes most paths. */
#include "tests/support/txn/stage.h"

#include <string.h>

/* As a caller must: an error of this kind fails the transaction. Says whether the call was done. */
static bool step(struct txn *txn, int result)
{
    if (result == -ENOMEM) {
        assert_true(stage_has_failed());
        txn_fail(txn, ENOMEM, "no memory");
    }
    return result == 0;
}

static void write_with_page(struct txn *txn, const char *item)
{
    if (!step(txn, stage_access(txn, item, TXN_EXCLUSIVE, TXN_BLIND)))
        return;
    const struct store_ref page = stage_new_page(1);
    step(txn, txn_write(txn, &(struct store_change){.key = (const uint8_t *)item,
                                                    .key_size_bytes = 1,
                                                    .bytes = (const uint8_t *)"1",
                                                    .size_bytes = 1,
                                                    .new_mask = 1,
                                                    .refs = &page}));
}

static void hold_and_hide(void)
{
    struct txn *single = stage_begin_single();
    if (single && step(single, stage_write_blind(single, "h", "")) &&
        step(single, txn_commit_and_hold(single, stage_key("h"), true))) {
        struct txn *reader = stage_begin_with((struct txn_options){.kind = TXN_READ_ONLY});
        if (reader)
            assert_sees(reader, "h", "-");
    }
}

static void tell_story(struct txn *lender, struct txn *borrower)
{
    step(lender, txn_savepoint(lender, "s"));
    write_with_page(lender, "a");
    step(lender, txn_savepoint(lender, "t"));
    write_with_page(lender, "a");
    step(lender, stage_merge(lender, "m", "1"));
    step(lender, txn_write(lender, &(struct store_change){.kind = STORE_DELETE_RANGE,
                                                          .key = (const uint8_t *)"a.",
                                                          .key_size_bytes = 2,
                                                          .bytes = (const uint8_t *)"a/",
                                                          .size_bytes = 2}));
    for (char item[] = "p"; item[0] <= 'z'; item[0]++)
        if (step(lender, stage_write(lender, item, "1")))
            step(lender, stage_put(lender, (char[]){item[0], '.', '\0'}, "1"));
    hold_and_hide();

    step(borrower, txn_savepoint(borrower, "s"));
    step(borrower, stage_write(borrower, "b", "2"));
    step(borrower, stage_access(borrower, "a", TXN_SHARED, TXN_DEFER));
    step(lender, stage_read(lender, "b"));
    step(borrower, txn_rollback_to(borrower, "s"));
    step(borrower, stage_read(borrower, "a"));
    step(lender, txn_unlock(lender, stage_key("a"), false));
    stage_print(txn_print_waits, 0);
    stage_print(txn_print_history, 0);

    const bool has_committed = step(lender, stage_commit(lender));
    assert_int_equal(txn_state(lender), has_committed ? TXN_PARTIALLY_COMMITTED : TXN_FAILED);
    assert_sees(NULL, "a", has_committed ? "1" : "-");
    assert_sees(NULL, "m", has_committed ? "01" : "0");
    assert_sees(NULL, "z", has_committed ? "1" : "-");
    if (txn_state(borrower) == TXN_FAILED)
        assert_true(strlen(stage_describe(borrower).reason) > 0);
    assert_int_not_equal(stage_commit(borrower), -EAGAIN);
}

/* T3 */
static void every_fault_leaves_all_or_nothing_and_leaks_nothing(void **state)
{
    (void)state;
    for (enum txn_protocol protocol = TXN_LOCKING; protocol <= TXN_MULTIVERSION; protocol++) {
        uint64_t count = 0;
        do {
            stage_start((struct txn_manager_options){
                .protocol = protocol, .releases_early = true, .keeps_history = true});
            stage_set("m", "0");
            stage_fail_after(++count);
            struct txn *lender = stage_begin();
            struct txn *borrower = stage_begin();
            if (lender && borrower)
                tell_story(lender, borrower);
        } while (stage_has_failed());
        assert_true(count > 50);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STAGE_TEST(every_fault_leaves_all_or_nothing_and_leaks_nothing),
    };
    return cmocka_run_group_tests(tests, stage_open_store, stage_close_store);
}
