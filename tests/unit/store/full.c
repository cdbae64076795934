/* Full stores, whether by their cap or by their host, and space that comes back. */
#include "tests/support/store_model.h"

#include <errno.h>

enum {
    KEY_COUNT = 12000,
    LIMIT_BYTES = 4 << 20,
};

static int put_one(struct store_model *model, uint32_t number, uint16_t new_mask)
{
    const int error = model_put(model, number, 500, 0, new_mask);
    return error ? error : model_commit(model, false);
}

/* Returns how many keys fit. */
static uint32_t fill(struct store_model *model, uint16_t new_mask)
{
    uint32_t count = 0;
    int error;
    while ((error = put_one(model, count, new_mask)) == 0)
        assert_true(++count < KEY_COUNT);
    assert_int_equal(error, -ENOSPC);
    const struct store_stats stats = model_stats(model);
    assert_false(stats.is_broken);
    assert_true(stats.image_bytes <= LIMIT_BYTES);
    assert_true(stats.available_pages < STORE_VALUE_PAGES + 8);
    assert_true(stats.used_pages * STORE_PAGE_BYTES > LIMIT_BYTES * 3 / 4);
    model_verify(model);
    return count;
}

/* S9, S10. The deletions are scattered, so most free nothing by themselves. */
static void fill_crash_and_empty(struct store_model *model, uint16_t new_mask)
{
    const uint32_t count = fill(model, new_mask);
    for (uint32_t step = 0; step < count; step++) {
        if (step % (count / 4 + 1) == 0) {
            model_restart(model, sim_disk_cut(model->disk, SIM_CUT_KILL, NULL));
            assert_int_equal(model->disk->calls[SIM_GROW], 0);
        }
        model_delete(model, (uint32_t)((uint64_t)step * 12007 % count));
        assert_int_equal(model_commit(model, true), 0);
    }
    model_verify(model);
    assert_int_equal(model_stats(model).used_pages, 0);
    assert_true(fill(model, new_mask) >= count * 99 / 100);
    model_free(model);
}

static struct store_model *new_capped(void)
{
    return model_new(&(struct store_options){.max_size_bytes = LIMIT_BYTES}, 1 << 30, KEY_COUNT, 0);
}

static void test_cap_reached_by_small_values(void **state)
{
    (void)state;
    fill_crash_and_empty(new_capped(), 0);
}

static void test_cap_reached_by_bulk_data(void **state)
{
    (void)state;
    fill_crash_and_empty(new_capped(), UINT16_MAX);
}

static void test_host_filled_by_small_values(void **state)
{
    (void)state;
    fill_crash_and_empty(model_new(&(struct store_options){0}, LIMIT_BYTES, KEY_COUNT, 0), 0);
}

static void test_host_filled_by_bulk_data(void **state)
{
    (void)state;
    fill_crash_and_empty(model_new(&(struct store_options){0}, LIMIT_BYTES, KEY_COUNT, 0), 7);
}

static void test_a_batch_that_does_not_fit_changes_nothing(void **state)
{
    (void)state;
    const struct store_options options = {.max_size_bytes = LIMIT_BYTES, .cache_bytes = 1};
    struct store_model *model = model_new(&options, 1 << 30, KEY_COUNT, 0);
    for (uint32_t number = 0; number < 100; number++)
        assert_int_equal(put_one(model, number * 7, 1), 0);
    const uint64_t used_pages = model_stats(model).used_pages;
    for (uint32_t number = 0; number < KEY_COUNT; number++)
        assert_int_equal(model_put(model, number, 1000, 0, number < 50), 0);
    assert_int_equal(model_commit(model, false), -ENOSPC);
    assert_int_equal(model_stats(model).used_pages, used_pages);
    model_verify(model);
    assert_int_equal(put_one(model, 1, 1), 0);
    model_restart(model, sim_disk_cut(model->disk, SIM_CUT_KILL, NULL));
    model_verify(model);
    model_free(model);
}

/* Under a snapshot, deleting only takes space. Even with the reserve gone, the snapshot can go. */
static void test_a_snapshot_can_be_deleted_when_the_reserve_is_spent(void **state)
{
    (void)state;
    struct store_model *model = new_capped();
    uint32_t number = 0;
    while (model_stats(model).available_pages > 20)
        assert_int_equal(put_one(model, number++, 0), 0);
    assert_int_equal(model_toggle_named(model, 0), 0);
    int error = 0;
    for (uint32_t victim = 0; !error; victim += 9) {
        assert_true(victim < number);
        model_delete(model, victim);
        error = model_commit(model, true);
    }
    assert_int_equal(error, -ENOSPC);
    assert_int_equal(model_toggle_named(model, 1), -ENOSPC);
    assert_int_equal(model_toggle_named(model, 0), 0);
    model_delete_range(model, 0, KEY_COUNT);
    assert_int_equal(model_commit(model, true), 0);
    assert_int_equal(model_stats(model).used_pages, 0);
    model_verify(model);
    model_free(model);
}

/* S10. A transaction that removes one file may create any number, and claims the reserve. */
static void test_batches_that_add_more_than_they_remove_leave_room_to_delete(void **state)
{
    (void)state;
    struct store_model *model = new_capped();
    const uint32_t count = fill(model, 0);
    uint32_t end = count;
    int error = 0;
    for (; !error; end += 2) {
        model_delete(model, end - 1);
        for (uint32_t number = end - 1; number < end + 2; number++)
            assert_int_equal(model_put(model, number, 500, 0, 0), 0);
        error = model_commit(model, true);
    }
    assert_int_equal(error, -ENOSPC);
    assert_true(end > count + 2);
    for (uint32_t part = 0; part < 16; part++)
        model_delete(model, part * (count / 16));
    assert_int_equal(model_commit(model, true), 0);
    model_verify(model);
    model_free(model);
}

/* Only leaves that keep some keys are copied, so the limit is on thinning and not on size. */
static void test_a_full_store_empties_in_one_batch_and_thins_in_several(void **state)
{
    (void)state;
    struct store_model *model = new_capped();
    const uint32_t count = fill(model, 0);
    for (uint32_t number = 0; number < count; number += 20)
        model_delete(model, number);
    assert_int_equal(model_commit(model, true), -ENOSPC);
    for (uint32_t number = 0; number < count; number += 20) {
        model_delete(model, number);
        if (number % (16 * 20) == 0 || number + 20 >= count)
            assert_int_equal(model_commit(model, true), 0);
    }
    for (uint32_t number = 0; number < count; number++)
        model_delete(model, number);
    assert_int_equal(model_commit(model, true), 0);
    assert_int_equal(model_stats(model).used_pages, 0);
    model_verify(model);
    model_free(model);
}

static void test_rewriting_leaves_the_image_level(void **state)
{
    (void)state;
    struct store_model *model = model_new(&(struct store_options){0}, 1 << 30, 64, 0);
    const uint64_t image_bytes = model_stats(model).image_bytes;
    for (uint32_t step = 0; step < 100000; step++)
        assert_int_equal(put_one(model, step % 64, step % 4 == 0), 0);
    assert_int_equal(model_stats(model).image_bytes, image_bytes);
    model_verify(model);
    model_free(model);
}

static void test_too_small_a_cap_is_refused_before_anything_is_written(void **state)
{
    (void)state;
    struct sim_disk *disk = sim_disk_new(1 << 30);
    const struct store_options options = {.max_size_bytes = 64 << 10};
    assert_int_equal(store_format(&disk->device, &options), -ENOSPC);
    assert_int_equal(disk->current.size_bytes, 0);
    sim_disk_free(disk);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_cap_reached_by_small_values),
        cmocka_unit_test(test_cap_reached_by_bulk_data),
        cmocka_unit_test(test_host_filled_by_small_values),
        cmocka_unit_test(test_host_filled_by_bulk_data),
        cmocka_unit_test(test_a_batch_that_does_not_fit_changes_nothing),
        cmocka_unit_test(test_a_snapshot_can_be_deleted_when_the_reserve_is_spent),
        cmocka_unit_test(test_batches_that_add_more_than_they_remove_leave_room_to_delete),
        cmocka_unit_test(test_a_full_store_empties_in_one_batch_and_thins_in_several),
        cmocka_unit_test(test_rewriting_leaves_the_image_level),
        cmocka_unit_test(test_too_small_a_cap_is_refused_before_anything_is_written),
    };
    return cmocka_run_group_tests_name("full stores", tests, NULL, NULL);
}
