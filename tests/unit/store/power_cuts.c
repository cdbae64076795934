/* Workloads under power cuts: each state must recover to a prefix with every synced commit. */
#include "recovery/engine/engine.h"
#include "tests/support/store_cuts.h"

#include <inttypes.h>
#include <semaphore.h>

enum {
    KEY_COUNT = 96,
    QUICK_STATES = 4000,
    SOAK_STATES = 125000,
    SMALL_LOG_BYTES = 32 << 10,
    LARGE_LOG_BYTES = 256 << 10,
};

static uint64_t total_states;

static void commit_some(struct store_model *model, uint32_t most, uint32_t page_rarity)
{
    for (uint32_t count = 1 + dice_below(&model->dice, most); count > 0; count--)
        assert_int_equal(model_add_random(model, page_rarity), 0);
    assert_int_equal(model_commit(model, false), 0);
}

static void sync_at_times(struct store_cuts *cuts, uint32_t rarity)
{
    if (!dice_one_in(&cuts->model->dice, rarity))
        return;
    assert_int_equal(model_sync(cuts->model), 0);
    if (dice_one_in(&cuts->model->dice, 2))
        assert_int_equal(store_vouch(cuts->model->store), 0);
    cuts_observe(cuts, SIM_FLUSH);
}

/* Repeats a workload, on a new store each time, until enough states are examined. */
static void run(const struct store_options *options, void (*workload)(struct store_cuts *cuts))
{
    static uint64_t streams;
    const uint64_t first_stream = ++streams << 32;
    struct store_cuts sum = {0};
    for (uint64_t stream = first_stream; sum.states < (dice_is_soak() ? SOAK_STATES : QUICK_STATES);
         stream++) {
        struct store_model *model = model_new(options, 64 << 20, KEY_COUNT, stream);
        struct store_cuts cuts;
        for (int count = 0; count < 8; count++)
            commit_some(model, 12, 12);
        cuts_begin(&cuts, model, stream);
        workload(&cuts);
        assert_int_equal(store_close(model->store), 0);
        model->store = NULL;
        model->synced = model->returned;
        cuts.is_closed = true;
        cuts_observe(&cuts, SIM_FLUSH);
        model_free(model);
        if (cuts.fault)
            fail_msg("state %" PRIu64 " of stream %" PRIx64 ": %s", cuts.states, stream,
                     cuts.fault);
        sum.states += cuts.states;
        sum.states_in_recovery += cuts.states_in_recovery;
        sum.states_with_redo += cuts.states_with_redo;
        sum.states_with_discards += cuts.states_with_discards;
    }
    assert_true(sum.states_in_recovery > 0);
    assert_true(sum.states_with_redo > 0);
    assert_true(sum.states_with_discards > 0);
    total_states += sum.states;
}

static void bulk_data(struct store_cuts *cuts)
{
    struct store_model *model = cuts->model;
    for (int step = 0; step < 40; step++) {
        const uint16_t new_mask = (uint16_t)dice_next(&model->dice);
        const uint16_t keep_mask = (uint16_t)(dice_next(&model->dice) & ~(uint64_t)new_mask);
        assert_int_equal(model_put(model, dice_below(&model->dice, 3), 9, keep_mask, new_mask), 0);
        sync_at_times(cuts, 8);
        if (dice_one_in(&model->dice, 8))
            model_abandon(model);
        else
            assert_int_equal(model_commit(model, false), 0);
        sync_at_times(cuts, 3);
    }
}

static void test_bulk_data(void **state)
{
    (void)state;
    run(&(struct store_options){.log_bytes = SMALL_LOG_BYTES, .growth_bytes = 512 << 10},
        bulk_data);
}

/* As a rename does: one batch takes a key away and changes two distant ones. */
static void moves(struct store_cuts *cuts)
{
    struct store_model *model = cuts->model;
    for (int step = 0; step < 60; step++) {
        const uint32_t from = dice_below(&model->dice, KEY_COUNT);
        model_delete(model, from);
        assert_int_equal(model_put(model, (from + KEY_COUNT / 2) % KEY_COUNT, 700, 0, 0), 0);
        assert_int_equal(model_put(model, (from + KEY_COUNT / 4) % KEY_COUNT, 60, 1, 0), 0);
        assert_int_equal(model_commit(model, false), 0);
        sync_at_times(cuts, 4);
        if (dice_one_in(&model->dice, 20))
            assert_int_equal(store_checkpoint(model->store), 0);
    }
}

static void test_moves(void **state)
{
    (void)state;
    run(&(struct store_options){.log_bytes = LARGE_LOG_BYTES, .growth_bytes = 512 << 10}, moves);
}

static void log_wrap(struct store_cuts *cuts)
{
    for (int step = 0; step < 80; step++) {
        commit_some(cuts->model, 5, 0);
        sync_at_times(cuts, 5);
    }
    assert_true(cuts->model->store->log_head > 2 * SMALL_LOG_BYTES);
}

static void test_log_wrap(void **state)
{
    (void)state;
    run(&(struct store_options){.log_bytes = SMALL_LOG_BYTES, .growth_bytes = 256 << 10}, log_wrap);
}

static void growth(struct store_cuts *cuts)
{
    struct store_model *model = cuts->model;
    const uint64_t growths = model->disk->calls[SIM_GROW];
    for (uint32_t number = 0; model->disk->calls[SIM_GROW] < growths + 3; number++) {
        assert_int_equal(model_put(model, number % KEY_COUNT, 500, 0, 0xf), 0);
        assert_int_equal(model_commit(model, false), 0);
        commit_some(model, 2, 0);
        sync_at_times(cuts, 6);
    }
}

static void test_growth(void **state)
{
    (void)state;
    run(&(struct store_options){.log_bytes = LARGE_LOG_BYTES, .growth_bytes = 4096}, growth);
}

/* Too large for the log, for the cache, or for both (S8). */
static void oversized(struct store_cuts *cuts)
{
    struct store_model *model = cuts->model;
    for (int step = 0; step < 5; step++) {
        struct store_snapshot *snapshot;
        commit_some(model, 3, 4);
        commit_some(model, 3, 4);
        assert_int_equal(store_snapshot_acquire(model->store, &snapshot), 0);
        for (uint32_t number = 0; number < KEY_COUNT; number += 1 + dice_below(&model->dice, 3))
            assert_int_equal(model_put(model, number * 37 % KEY_COUNT, 900, 0xff, 0), 0);
        commit_some(model, 10, 4);
        assert_int_equal(store_durable_sequence(model->store), model->returned);
        sync_at_times(cuts, 1);
        store_snapshot_release(model->store, snapshot);
    }
}

static void test_oversized_batches(void **state)
{
    (void)state;
    run(&(struct store_options){.log_bytes = SMALL_LOG_BYTES,
                                .growth_bytes = 4096,
                                .cache_bytes = 1},
        oversized);
}

static void named_snapshots(struct store_cuts *cuts)
{
    struct store_model *model = cuts->model;
    for (int step = 0; step < 10; step++) {
        commit_some(model, 6, 4);
        commit_some(model, 6, 4);
        sync_at_times(cuts, 2);
        assert_int_equal(model_toggle_named(model, dice_below(&model->dice, 3)), 0);
        cuts_observe(cuts, SIM_FLUSH);
    }
}

static void test_named_snapshots(void **state)
{
    (void)state;
    run(&(struct store_options){.log_bytes = SMALL_LOG_BYTES, .growth_bytes = 4096},
        named_snapshots);
}

/* ---- Work beside a checkpoint ---- */

/* Commits from within the checkpoint's own calls to the disk, so that the seed fixes the order. */
static void interleave(void *context, enum sim_call call)
{
    struct store_cuts *cuts = context;
    struct store_model *model = cuts->model;
    cuts_observe(cuts, call);
    /* A commit that is short of room would wait for the checkpoint that it is running in. */
    if (dice_one_in(&model->dice, 3) || store_should_reclaim(model->store, 64))
        return;
    model->disk->observe = cuts_observe;
    commit_some(model, 2, 3);
    if (call != SIM_FLUSH)
        sync_at_times(cuts, 2);
    model->disk->observe = interleave;
}

static void interleaved(struct store_cuts *cuts)
{
    struct store_model *model = cuts->model;
    uint64_t beside = 0;
    for (int step = 0; step < 8; step++) {
        commit_some(model, 4, 3);
        const uint64_t before = model->returned;
        model->disk->observe = interleave;
        assert_int_equal(store_checkpoint(model->store), 0);
        model->disk->observe = cuts_observe;
        beside += model->returned - before;
    }
    assert_true(beside > 0);
}

static void test_commits_within_checkpoints(void **state)
{
    (void)state;
    run(&(struct store_options){.log_bytes = LARGE_LOG_BYTES, .growth_bytes = 1 << 20},
        interleaved);
}

struct companion {
    struct store_model *model;
    int (*work)(struct store_model *model);
    pthread_t thread;
    sem_t turns;
    atomic_bool is_stopping;
    int error;
};

static int checkpoint(struct store_model *model)
{
    return store_checkpoint(model->store);
}

static int sync_and_vouch(struct store_model *model)
{
    const int error = model_sync(model);
    return error ? error : store_vouch(model->store);
}

static void *accompany(void *context)
{
    struct companion *companion = context;
    while (!companion->error && sem_wait(&companion->turns) == 0 && !companion->is_stopping)
        companion->error = companion->work(companion->model);
    return NULL;
}

static void threaded(struct store_cuts *cuts)
{
    struct companion companions[] = {
        {.work = checkpoint}, {.work = model_sync}, {.work = sync_and_vouch}};
    const size_t count = sizeof companions / sizeof *companions;
    for (struct companion *companion = companions; companion < companions + count; companion++) {
        companion->model = cuts->model;
        assert_int_equal(sem_init(&companion->turns, 0, 0), 0);
        assert_int_equal(pthread_create(&companion->thread, NULL, accompany, companion), 0);
    }
    for (int step = 0; step < 60; step++) {
        commit_some(cuts->model, 3, 4);
        if (dice_one_in(&cuts->model->dice, 2))
            sem_post(&companions[dice_below(&cuts->model->dice, count)].turns);
    }
    for (struct companion *companion = companions; companion < companions + count; companion++) {
        companion->is_stopping = true;
        sem_post(&companion->turns);
        assert_int_equal(pthread_join(companion->thread, NULL), 0);
        assert_int_equal(companion->error, 0);
        sem_destroy(&companion->turns);
    }
}

static void test_threads(void **state)
{
    (void)state;
    run(&(struct store_options){.log_bytes = 2 * SMALL_LOG_BYTES, .growth_bytes = 4096}, threaded);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_bulk_data),
        cmocka_unit_test(test_moves),
        cmocka_unit_test(test_log_wrap),
        cmocka_unit_test(test_growth),
        cmocka_unit_test(test_oversized_batches),
        cmocka_unit_test(test_named_snapshots),
        cmocka_unit_test(test_commits_within_checkpoints),
        cmocka_unit_test(test_threads),
    };
    const int failures = cmocka_run_group_tests_name("power cuts", tests, NULL, NULL);
    printf("# %" PRIu64 " crash states\n", total_states);
    return failures;
}
