/* The lock table and the detector on their own, without a store or a transaction. */
#include "recovery/base/table.h"
#include "txn/lock/detector.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

enum {
    OWNER_COUNT = 6,
    ITEM_COUNT = 3,
    MODE_COUNT = 5,
};

static const uint16_t MODES[MODE_COUNT] = {LOCK_IS, LOCK_IX, LOCK_S, LOCK_SIX, LOCK_X};

static struct lock_head heads[ITEM_COUNT];
static struct lock_owner owners[OWNER_COUNT];
static struct lock locks[OWNER_COUNT][ITEM_COUNT];
static struct lock_request requests[OWNER_COUNT][ITEM_COUNT];
static struct detector detector;
static uint64_t last_place;

static int reset(void **state)
{
    (void)state;
    for (int item = 0; item < ITEM_COUNT; item++)
        lock_head_init(&heads[item]);
    for (int owner = 0; owner < OWNER_COUNT; owner++) {
        lock_owner_init(&owners[owner]);
        for (int item = 0; item < ITEM_COUNT; item++) {
            lock_attach(&locks[owner][item], &heads[item], &owners[owner]);
            requests[owner][item].is_queued = false;
        }
    }
    return 0;
}

/* True if it is granted at once. */
static bool ask(int owner, int item, uint16_t rights)
{
    struct lock *lock = &locks[owner][item];
    struct lock_request *request = &requests[owner][item];
    *request = (struct lock_request){.lock = lock,
                                     .place = ++last_place,
                                     .rights = rights,
                                     .blocked_by = lock_conflicts(rights),
                                     .manner = lock->rights ? LOCK_UPGRADE : LOCK_IN_TURN};
    if (lock_is_blocked(request))
        lock_enqueue(request);
    else
        lock_set_rights(lock, lock->rights | rights);
    return !request->is_queued;
}

static void release(int owner, int item)
{
    struct list granted;
    list_init(&granted);
    if (requests[owner][item].is_queued)
        lock_dequeue(&requests[owner][item]);
    lock_set_rights(&locks[owner][item], 0);
    lock_grant_waiters(&heads[item], &granted);
    while (list_pop(&granted))
        continue;
}

static void modes_are_compatible_as_in_the_textbook(void **state)
{
    static const char *const COMPATIBLE[MODE_COUNT] = {"yyyyn", "yynnn", "ynynn", "ynnnn", "nnnnn"};
    for (int held = 0; held < MODE_COUNT; held++) {
        for (int wanted = 0; wanted < MODE_COUNT; wanted++) {
            reset(state);
            assert_true(ask(0, 0, MODES[held]));
            assert_int_equal(ask(1, 0, MODES[wanted]), COMPATIBLE[held][wanted] == 'y');
        }
    }
}

/* T5 */
static void a_reader_does_not_pass_a_waiting_writer(void **state)
{
    (void)state;
    assert_true(ask(0, 0, LOCK_S));
    assert_false(ask(1, 0, LOCK_X));
    assert_false(ask(2, 0, LOCK_S));
    assert_false(ask(3, 0, LOCK_S));
    assert_false(ask(4, 0, LOCK_X));
    release(0, 0);
    assert_int_equal(locks[1][0].rights, LOCK_X);
    assert_int_equal(locks[2][0].rights, 0);
    release(1, 0);
    assert_int_equal(locks[2][0].rights, LOCK_S);
    assert_int_equal(locks[3][0].rights, LOCK_S);
    assert_int_equal(locks[4][0].rights, 0);
}

/* T5 */
static void an_upgrade_passes_a_waiter_that_its_lock_blocks(void **state)
{
    (void)state;
    assert_true(ask(0, 0, LOCK_S));
    assert_true(ask(1, 0, LOCK_S));
    assert_false(ask(2, 0, LOCK_X));
    assert_false(ask(0, 0, LOCK_IX));
    release(1, 0);
    assert_int_equal(locks[0][0].rights, LOCK_SIX);
    assert_true(requests[2][0].is_queued);
}

/* T5 */
static void an_upgrade_joins_the_queue_ahead_of_the_first_that_it_blocks(void **state)
{
    (void)state;
    assert_true(ask(0, 0, LOCK_IX));
    assert_true(ask(1, 0, LOCK_IS));
    assert_false(ask(2, 0, LOCK_S));
    assert_false(ask(3, 0, LOCK_X));
    assert_false(ask(4, 0, LOCK_S));
    assert_false(ask(1, 0, LOCK_IX));
    assert_false(detector_find_cycle(&detector, &owners[1]));
    release(0, 0);
    assert_int_equal(locks[2][0].rights, LOCK_S);
    release(2, 0);
    assert_int_equal(locks[1][0].rights, LOCK_IX);
    assert_true(requests[4][0].is_queued);
}

static void a_higher_rank_blocks_nobody(void **state)
{
    (void)state;
    for (int owner = 0; owner < 3; owner++)
        owners[owner].rank = (uint64_t)owner + 1;
    assert_true(ask(1, 0, LOCK_X));
    assert_true(ask(0, 0, LOCK_S));
    assert_false(ask(2, 0, LOCK_S));
}

static void a_cycle_may_pass_through_a_queue(void **state)
{
    (void)state;
    assert_true(ask(0, 0, LOCK_S));
    assert_true(ask(2, 1, LOCK_X));
    assert_false(ask(1, 0, LOCK_X));
    assert_false(ask(2, 0, LOCK_S));
    assert_false(detector_find_cycle(&detector, &owners[2]));
    assert_false(ask(0, 1, LOCK_S));
    assert_true(detector_find_cycle(&detector, &owners[0]));
    assert_ptr_equal(owners[0].next, &owners[2]);
    assert_ptr_equal(owners[2].next, &owners[1]);
    assert_ptr_equal(owners[1].next, &owners[0]);
    assert_ptr_equal(owners[2].edge, &requests[2][0]);
}

static bool note_edge(void *context, struct lock_owner *blocker, bool is_holder)
{
    (void)is_holder;
    ((int *)context)[blocker - owners] = 1;
    return false;
}

static void compare_with_all_shortest_paths(void)
{
    int edges[OWNER_COUNT][OWNER_COUNT] = {0};
    int lengths[OWNER_COUNT][OWNER_COUNT];
    for (int from = 0; from < OWNER_COUNT; from++) {
        for (int item = 0; item < ITEM_COUNT; item++) {
            if (requests[from][item].is_queued) {
                assert_true(lock_is_blocked(&requests[from][item]));
                lock_find_blocker(&requests[from][item], note_edge, edges[from]);
            }
        }
        for (int to = 0; to < OWNER_COUNT; to++)
            lengths[from][to] = edges[from][to] ? 1 : OWNER_COUNT + 1;
    }
    for (int via = 0; via < OWNER_COUNT; via++)
        for (int from = 0; from < OWNER_COUNT; from++)
            for (int to = 0; to < OWNER_COUNT; to++)
                if (lengths[from][via] + lengths[via][to] < lengths[from][to])
                    lengths[from][to] = lengths[from][via] + lengths[via][to];

    for (int start = 0; start < OWNER_COUNT; start++) {
        const bool has_cycle = lengths[start][start] <= OWNER_COUNT;
        assert_int_equal(detector_find_cycle(&detector, &owners[start]), has_cycle);
        const struct lock_owner *owner = &owners[start];
        for (int step = 0; has_cycle && step < lengths[start][start]; step++) {
            assert_true(edges[owner - owners][owner->next - owners]);
            owner = owner->next;
        }
        assert_ptr_equal(owner, &owners[start]);
    }
}

/* T5, T8 */
static void the_detector_finds_a_shortest_cycle_whenever_there_is_one(void **state)
{
    (void)state;
    const char *setting = getenv("TXNFS_SEED");
    const uint64_t seed = setting ? strtoull(setting, NULL, 0) : 1;
    print_message("TXNFS_SEED=%llu\n", (unsigned long long)seed);
    for (uint64_t step = 0; step < 30000; step++) {
        const uint64_t choice = table_hash_bytes(&step, sizeof step, seed);
        const int owner = (int)((choice & 0xffff) % OWNER_COUNT);
        const int item = (int)((choice >> 16 & 0xffff) % ITEM_COUNT);
        const uint64_t mode = (choice >> 32) % (MODE_COUNT + 3);
        if (mode >= MODE_COUNT)
            release(owner, item);
        else if (!requests[owner][item].is_queued)
            ask(owner, item, MODES[mode]);
        compare_with_all_shortest_paths();
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(modes_are_compatible_as_in_the_textbook, reset),
        cmocka_unit_test_setup(a_reader_does_not_pass_a_waiting_writer, reset),
        cmocka_unit_test_setup(an_upgrade_passes_a_waiter_that_its_lock_blocks, reset),
        cmocka_unit_test_setup(an_upgrade_joins_the_queue_ahead_of_the_first_that_it_blocks, reset),
        cmocka_unit_test_setup(a_higher_rank_blocks_nobody, reset),
        cmocka_unit_test_setup(a_cycle_may_pass_through_a_queue, reset),
        cmocka_unit_test_setup(the_detector_finds_a_shortest_cycle_whenever_there_is_one, reset),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
