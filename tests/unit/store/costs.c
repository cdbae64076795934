/* What the store spends, counted in calls, pages and bytes rather than in time. */
#include "recovery/engine/engine.h"
#include "tests/support/store_model.h"

#include <stdlib.h>

enum {
    KEY_BYTES = 16,
    VALUE_BYTES = 100,
    CELL_BYTES = KEY_BYTES + VALUE_BYTES + 6,
};

#define DISK_BYTES (UINT64_C(1) << 40)

static const uint8_t zeros[256 * STORE_PAGE_BYTES];

struct batch {
    struct store_change *changes;
    uint8_t (*keys)[KEY_BYTES];
    size_t count;
};

static struct batch batch_new(size_t capacity)
{
    const struct batch batch = {calloc(capacity, sizeof *batch.changes),
                                calloc(capacity, sizeof *batch.keys), 0};
    assert_true(batch.changes && batch.keys);
    return batch;
}

static struct store_change *add(struct batch *batch, enum store_change_kind kind, uint64_t major,
                                uint64_t minor)
{
    uint8_t *key = batch->keys[batch->count];
    put_be64(key, major);
    put_be64(key + 8, minor);
    batch->changes[batch->count] = (struct store_change){.kind = kind,
                                                         .key = key,
                                                         .key_size_bytes = KEY_BYTES,
                                                         .bytes = zeros,
                                                         .size_bytes = VALUE_BYTES};
    return &batch->changes[batch->count++];
}

static void commit_and_free(struct store_model *model, struct batch *batch)
{
    assert_int_equal(store_commit(model->store, batch->changes, batch->count, false, NULL), 0);
    free(batch->changes);
    free(batch->keys);
}

static void change_one(struct store_model *model, enum store_change_kind kind, uint64_t major,
                       uint64_t minor)
{
    struct batch batch = batch_new(1);
    add(&batch, kind, major, minor);
    commit_and_free(model, &batch);
}

static void put_many(struct store_model *model, uint64_t count, uint64_t stride)
{
    struct batch batch = batch_new(count);
    for (uint64_t index = 0; index < count; index++)
        add(&batch, STORE_PUT, index * stride % count, 0);
    commit_and_free(model, &batch);
}

static void delete_all(struct store_model *model)
{
    const struct store_change all = {
        .kind = STORE_DELETE_RANGE, .bytes = (const uint8_t *)"\xff", .size_bytes = 1};
    assert_int_equal(store_commit(model->store, &all, 1, true, NULL), 0);
    assert_int_equal(model_stats(model).used_pages, 0);
}

static struct store_model *new_store(uint64_t cache_bytes)
{
    return model_new(&(struct store_options){.cache_bytes = cache_bytes}, DISK_BYTES, 1, 0);
}

static void reopen(struct store_model *model)
{
    assert_int_equal(store_close(model->store), 0);
    assert_int_equal(store_open(&model->disk->device, &model->options, &model->store, NULL), 0);
}

static void expect_sound(const struct store_model *model)
{
    struct store_check_result result;
    assert_int_equal(store_check(model->store, NULL, &result), 0);
    assert_int_equal(result.problems, 0);
    assert_int_equal(result.used_pages, model_stats(model).used_pages);
}

static uint64_t fill_percent(const struct store_model *model, uint64_t key_count)
{
    return 100 * key_count * CELL_BYTES / (model_stats(model).used_pages * STORE_PAGE_BYTES);
}

/* ---- Commits ---- */

static void test_a_transaction_is_one_block_and_one_flush(void **state)
{
    (void)state;
    struct store_model *model = new_store(0);
    const struct sim_disk *disk = model->disk;
    for (uint64_t round = 1; round <= 100; round++) {
        const uint64_t flushes = disk->calls[SIM_FLUSH];
        change_one(model, STORE_PUT, 0, 0);
        change_one(model, STORE_PUT, round, 0);
        assert_int_equal(disk->pending_count, 2);
        assert_int_equal(disk->calls[SIM_FLUSH], flushes);
        assert_int_equal(store_sync(model->store, 2 * round), 0);
        assert_int_equal(store_sync(model->store, 2 * round - 1), 0);
        assert_int_equal(disk->calls[SIM_FLUSH], flushes + 1);
        assert_int_equal(model_stats(model).log_used_bytes, round * STORE_PAGE_BYTES); /* S5 */
    }
    model_free(model);
}

static void test_unsynced_commits_share_blocks(void **state)
{
    (void)state;
    struct store_model *model = new_store(0);
    for (uint64_t number = 0; number < 1000; number++)
        change_one(model, STORE_PUT, number, 0);
    assert_true(model_stats(model).log_used_bytes < 1000 * 200);
    model_free(model);
}

static void test_an_idle_store_writes_nothing(void **state)
{
    (void)state;
    struct store_model *model = new_store(0);
    uint64_t number = 0;
    while (!store_wants_checkpoint(model->store))
        change_one(model, STORE_PUT, number++, 0);
    assert_int_equal(model_stats(model).checkpoints, 1); /* that of opening */
    assert_int_equal(store_checkpoint(model->store), 0);
    assert_int_equal(model_stats(model).log_used_bytes, 0);

    const uint64_t calls = model->disk->calls[SIM_WRITE] + model->disk->calls[SIM_FLUSH];
    assert_false(store_wants_checkpoint(model->store));
    assert_int_equal(store_checkpoint(model->store), 0);
    assert_int_equal(store_sync(model->store, number), 0);
    assert_int_equal(model->disk->calls[SIM_WRITE] + model->disk->calls[SIM_FLUSH], calls);
    model_free(model);
}

static void test_bulk_data_moves_in_single_calls(void **state)
{
    (void)state;
    static uint8_t bytes[sizeof zeros];
    struct store_model *model = new_store(0);
    struct store_ref refs[256];
    const uint64_t writes = model->disk->calls[SIM_WRITE];
    const uint64_t reads = model->disk->calls[SIM_READ];
    for (int round = 0; round < 100; round++) {
        assert_int_equal(store_write_pages(model->store, zeros, 256, false, refs), 0);
        assert_int_equal(store_read_pages(model->store, refs, 256, bytes), 0);
    }
    assert_int_equal(model->disk->calls[SIM_WRITE] - writes, 100);
    assert_int_equal(model->disk->calls[SIM_READ] - reads, 100);
    assert_true(model->disk->calls[SIM_GROW] < 10);
    reopen(model);
    assert_int_equal(model_stats(model).used_pages, 0); /* nobody committed them */
    model_free(model);
}

/* ---- The shape of the tree ---- */

static void test_ascending_runs_fill_their_pages(void **state)
{
    (void)state;
    for (uint64_t runs = 1; runs <= 5; runs += 4) {
        struct store_model *model = new_store(0);
        for (uint64_t number = 0; number < 20000; number++)
            change_one(model, STORE_PUT, number % runs, number);
        assert_true(fill_percent(model, 20000) >= 90);
        model_free(model);
    }
}

static void test_other_orders_fill_about_half(void **state)
{
    (void)state;
    static const uint64_t strides[] = {19999, 7919}; /* descending, scattered */
    for (size_t index = 0; index < 2; index++) {
        struct store_model *model = new_store(0);
        put_many(model, 20000, strides[index]);
        assert_true(fill_percent(model, 20000) >= 45);
        model_free(model);
    }
}

static void test_deleting_shrinks_the_tree(void **state)
{
    (void)state;
    struct store_model *model = new_store(0);
    put_many(model, 20000, 1);
    for (uint64_t index = 0; index < 19000; index++)
        change_one(model, STORE_DELETE, index * 7919 % 20000, 0);
    assert_true(fill_percent(model, 1000) >= 40);
    for (uint64_t index = 19000; index < 19999; index++)
        change_one(model, STORE_DELETE, index * 7919 % 20000, 0);
    assert_int_equal(model_stats(model).used_pages, 1);
    expect_sound(model);
    model_free(model);
}

/* ---- Size ---- */

static void test_a_batch_of_many_small_changes_stays_in_the_cache_limit(void **state)
{
    (void)state;
    const uint64_t cache_bytes = 4 << 20;
    struct store_model *model = new_store(cache_bytes);
    put_many(model, dice_is_soak() ? 500000 : 100000, 1);
    put_many(model, 30000, 7919);
    assert_true(model_stats(model).cache_bytes <= cache_bytes);
    reopen(model);
    expect_sound(model);
    delete_all(model);
    assert_true(model_stats(model).cache_bytes <= cache_bytes);
    model_free(model);
}

static void test_a_batch_of_gibibytes_and_its_deletion(void **state)
{
    (void)state;
    const size_t count = dice_is_soak() ? 200000 : 8000;
    const uint64_t cache_bytes = 1 << 20;
    struct store_model *model = new_store(cache_bytes);
    struct store_ref *refs = calloc(count * STORE_VALUE_PAGES, sizeof *refs);
    struct batch batch = batch_new(count);
    assert_non_null(refs);
    for (size_t index = 0; index < count; index++) {
        struct store_change *change = add(&batch, STORE_PUT, 1, index);
        struct store_ref *own = refs + index * STORE_VALUE_PAGES;
        assert_int_equal(store_write_pages(model->store, zeros, STORE_VALUE_PAGES, false, own), 0);
        change->refs = own;
        change->new_mask = UINT16_MAX;
    }
    commit_and_free(model, &batch);
    free(refs);
    assert_true(model_stats(model).cache_bytes <= cache_bytes);
    reopen(model);
    assert_true(model_stats(model).used_pages > count * STORE_VALUE_PAGES);
    expect_sound(model);
    delete_all(model);
    reopen(model);
    expect_sound(model);
    model_free(model);
}

static void test_a_thousand_snapshots_stay_in_the_cache_limit(void **state)
{
    (void)state;
    const uint64_t cache_bytes = 1 << 20;
    struct store_model *model =
        model_new(&(struct store_options){.cache_bytes = cache_bytes}, DISK_BYTES, 100, 0);
    struct store_snapshot *snapshots[1000];
    uint64_t digests[1000];
    for (size_t index = 0; index < 1000; index++) {
        assert_int_equal(model_add_random(model, 20), 0);
        assert_int_equal(model_commit(model, false), 0);
        assert_int_equal(store_snapshot_acquire(model->store, &snapshots[index]), 0);
        digests[index] = model->tree_digest;
    }
    for (size_t step = 0; step < 1000; step++) {
        const size_t index = step * 387 % 1000;
        uint64_t digest;
        assert_int_equal(model_read_digest(model->store, snapshots[index], &digest), 0);
        assert_int_equal(digest, digests[index]);
        store_snapshot_release(model->store, snapshots[index]);
    }
    assert_true(model_stats(model).cache_bytes <= cache_bytes);
    expect_sound(model);
    model_free(model);
}

static uint64_t reads_of_restart(uint64_t key_count)
{
    struct store_model *model = new_store(0);
    struct store *store;
    put_many(model, key_count, 1);
    assert_int_equal(store_checkpoint(model->store), 0);
    change_one(model, STORE_PUT, 5, 0);
    struct sim_disk *disk = sim_disk_cut(model->disk, SIM_CUT_KILL, NULL);
    assert_int_equal(store_open(&disk->device, &model->options, &store, NULL), 0);
    const uint64_t reads = disk->calls[SIM_READ];
    assert_int_equal(store_close(store), 0);
    sim_disk_free(disk);
    model_free(model);
    return reads;
}

static void test_restart_reads_no_more_of_a_larger_store(void **state)
{
    (void)state;
    /* One more level of the tree, and a log that starts within the ring. */
    assert_true(reads_of_restart(100000) <= reads_of_restart(1000) + 2);
}

/* Puts data at both ends of groups on either side of a directory page's last entry. */
static void test_a_map_of_several_directory_pages(void **state)
{
    (void)state;
    static const uint32_t groups[] = {0, 1, 254, 255, 256};
    const uint64_t page_count = UINT64_C(258) * GROUP_PAGES;
    struct store_model *model = model_new(&(struct store_options){0}, DISK_BYTES, 5, 0);
    struct device *device = &model->disk->device;
    assert_int_equal(device->operations->grow(device, page_count * STORE_PAGE_BYTES), 0);
    assert_int_equal(space_extend(&model->store->space, page_count), 0);
    for (uint32_t round = 0; round < 10; round++) {
        model->store->space.next_page = (groups[round % 5] + 1) * (uint64_t)GROUP_PAGES - 4;
        assert_int_equal(model_put(model, round % 5, 1, 0, UINT16_MAX), 0);
        assert_int_equal(model_commit(model, false), 0);
        if (round % 3 == 0)
            reopen(model);
        else
            assert_int_equal(store_checkpoint(model->store), 0);
        model_verify(model);
    }
    model_free(model);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_transaction_is_one_block_and_one_flush),
        cmocka_unit_test(test_unsynced_commits_share_blocks),
        cmocka_unit_test(test_an_idle_store_writes_nothing),
        cmocka_unit_test(test_bulk_data_moves_in_single_calls),
        cmocka_unit_test(test_ascending_runs_fill_their_pages),
        cmocka_unit_test(test_other_orders_fill_about_half),
        cmocka_unit_test(test_deleting_shrinks_the_tree),
        cmocka_unit_test(test_a_batch_of_many_small_changes_stays_in_the_cache_limit),
        cmocka_unit_test(test_a_batch_of_gibibytes_and_its_deletion),
        cmocka_unit_test(test_a_thousand_snapshots_stay_in_the_cache_limit),
        cmocka_unit_test(test_restart_reads_no_more_of_a_larger_store),
        cmocka_unit_test(test_a_map_of_several_directory_pages),
    };
    return cmocka_run_group_tests_name("costs", tests, NULL, NULL);
}
