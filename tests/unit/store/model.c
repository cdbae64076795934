/* Random work on the store, compared with the model, under every kind of pressure. */
#include "tests/support/store_model.h"

#include <errno.h>
#include <stdlib.h>

enum {
    HELD_SNAPSHOTS = 12
};

struct held_snapshot {
    struct store_snapshot *snapshot;
    uint64_t digest;
};

static void release_held(struct store_model *model, struct held_snapshot *held)
{
    uint64_t digest;
    if (!held->snapshot)
        return;
    assert_int_equal(model_read_digest(model->store, held->snapshot, &digest), 0);
    assert_int_equal(digest, held->digest); /* S2 */
    store_snapshot_release(model->store, held->snapshot);
    held->snapshot = NULL;
}

static void renew_held(struct store_model *model, struct held_snapshot *held)
{
    const unsigned index = dice_below(&model->dice, MODEL_NAMES);
    release_held(model, held);
    if (model->has_name[index] && dice_one_in(&model->dice, 2)) {
        const char name[] = {(char)('a' + index), 0};
        assert_int_equal(store_snapshot_open(model->store, name, &held->snapshot), 0);
        held->digest = model->named_digests[index];
    } else if (!dice_one_in(&model->dice, 3)) {
        assert_int_equal(store_snapshot_acquire(model->store, &held->snapshot), 0);
        held->digest = model->tree_digest;
    }
}

static void expect_success_or_full(const struct store_model *model, int error)
{
    if (error != -ENOSPC || model->options.max_size_bytes == 0)
        assert_int_equal(error, 0);
}

static void commit_random(struct store_model *model)
{
    const uint32_t count = dice_below(&model->dice, dice_one_in(&model->dice, 60) ? 300 : 6);
    for (uint32_t index = 0; index < count; index++)
        expect_success_or_full(model, model_add_random(model, 6));
    if (dice_one_in(&model->dice, 30))
        model_abandon(model);
    else
        expect_success_or_full(model, model_commit(model, dice_one_in(&model->dice, 10)));
    assert_int_equal(
        model_compare_key(model, model->store, dice_below(&model->dice, model->key_count)), 0);
}

static void run_round(struct store_model *model)
{
    struct held_snapshot held[HELD_SNAPSHOTS] = {0};
    struct dice *dice = &model->dice;
    for (uint32_t steps = dice_below(dice, 400); steps > 0; steps--) {
        commit_random(model);
        if (dice_one_in(dice, 12))
            renew_held(model, &held[dice_below(dice, 1 + dice_below(dice, HELD_SNAPSHOTS))]);
        if (dice_one_in(dice, 10))
            assert_int_equal(model_sync(model), 0);
        if (dice_one_in(dice, 80))
            assert_int_equal(store_checkpoint(model->store), 0);
        if (dice_one_in(dice, 50))
            expect_success_or_full(model, model_toggle_named(model, dice_below(dice, MODEL_NAMES)));
    }
    model_verify(model);
    for (size_t index = 0; index < HELD_SNAPSHOTS; index++)
        release_held(model, &held[index]);

    struct store_check_result result;
    assert_int_equal(store_check(model->store, NULL, &result), 0);
    assert_int_equal(model_stats(model).used_pages, result.used_pages);
    if (dice_one_in(dice, 3)) {
        assert_int_equal(store_close(model->store), 0);
        model->store = NULL;
    }
    model_restart(model, sim_disk_cut(model->disk, SIM_CUT_KILL, NULL));
    model_verify(model);
}

static void run(const struct store_options *options, uint32_t key_count)
{
    struct store_model *model = model_new(options, 1 << 30, key_count, key_count);
    for (int round = 0; round < (dice_is_soak() ? 300 : 10); round++)
        run_round(model);
    for (unsigned index = 0; index < MODEL_NAMES; index++)
        if (model->has_name[index])
            assert_int_equal(model_toggle_named(model, index), 0);
    model_delete_range(model, 0, key_count);
    assert_int_equal(model_commit(model, true), 0);
    model_verify(model);
    assert_int_equal(model_stats(model).used_pages, 0);
    model_free(model);
}

static void test_default_options(void **state)
{
    (void)state;
    run(&(struct store_options){0}, 2000);
}

static void test_few_keys(void **state)
{
    (void)state;
    run(&(struct store_options){.log_bytes = 1, .growth_bytes = 4096}, 12);
}

static void test_smallest_cache_and_log(void **state)
{
    (void)state;
    run(&(struct store_options){.cache_bytes = 1, .log_bytes = 1, .growth_bytes = 65536}, 1500);
}

static void test_small_cache_and_large_log(void **state)
{
    (void)state;
    run(&(struct store_options){.cache_bytes = 400 << 10, .log_bytes = 1 << 20}, 1000);
}

static void test_always_nearly_full(void **state)
{
    (void)state;
    run(&(struct store_options){.max_size_bytes = 2 << 20, .cache_bytes = 300 << 10}, 800);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_default_options),
        cmocka_unit_test(test_few_keys),
        cmocka_unit_test(test_smallest_cache_and_log),
        cmocka_unit_test(test_small_cache_and_large_log),
        cmocka_unit_test(test_always_nearly_full),
    };
    return cmocka_run_group_tests_name("store model", tests, NULL, NULL);
}
