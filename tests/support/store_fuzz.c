/* The starting image of the store's fuzz targets, and the work that they do on each variant. */
#include "tests/support/store_fuzz.h"

#include "recovery/key.h"
#include "tests/support/store_model.h"

#include <assert.h>
#include <errno.h>

enum {
    KEY_COUNT = 96
};

static const struct store_options options = {
    .log_bytes = 32 << 10, .growth_bytes = 4096, .cache_bytes = 1};

static void put_each(struct store_model *model, uint32_t first, uint32_t stride)
{
    for (uint32_t number = first; number < KEY_COUNT; number += stride)
        assert_int_equal(model_put(model, number, 900, 1, number % 24 == first ? 2 : 0), 0);
    assert_int_equal(model_commit(model, false), 0);
}

struct sim_disk *store_fuzz_disk(void)
{
    static struct sim_disk *original;
    if (!original) {
        struct store_model *model = model_new(&options, 2 << 20, KEY_COUNT, 0);
        put_each(model, 0, 1);
        assert_int_equal(model_toggle_named(model, 0), 0);
        put_each(model, 1, 48);
        assert_int_equal(model_toggle_named(model, 1), 0);
        put_each(model, 2, 48);
        assert_int_equal(store_checkpoint(model->store), 0);
        model_delete_range(model, 20, 30);
        put_each(model, 3, 48);
        assert_int_equal(model_sync(model), 0);
        original = sim_disk_cut(model->disk, SIM_CUT_DROP_ALL, NULL);
        model_free(model);
    }
    return sim_disk_cut(original, SIM_CUT_DROP_ALL, NULL);
}

static bool is_sound(struct store *store)
{
    struct store_check_result result;
    return store_check(store, NULL, &result) == 0 && result.problems == 0;
}

/* Returns whether every key reads. */
static bool scan(struct store *store, const struct store_snapshot *snapshot)
{
    struct store_key key = {0};
    struct store_value value;
    bool is_whole = true;
    for (bool has_more = true; has_more;) {
        const int error = store_seek(store, snapshot, &key, &value);
        is_whole &= error != -EIO;
        has_more = error ? error == -EIO && key.size_bytes > 0 : key_advance(&key);
    }
    return is_whole;
}

static bool scan_all(struct store *store)
{
    struct store_snapshot_info info = {0};
    bool is_whole = scan(store, NULL);
    while (store_snapshot_next(store, info.name, &info) == 0) {
        struct store_snapshot *snapshot;
        if (store_snapshot_open(store, info.name, &snapshot) != 0)
            return false;
        is_whole &= scan(store, snapshot);
        store_snapshot_release(store, snapshot);
    }
    return is_whole;
}

static void change(struct store *store)
{
    static const uint8_t page[STORE_PAGE_BYTES];
    struct store_key first;
    struct store_key end;
    for (uint32_t number = 0; number < KEY_COUNT; number += 19) {
        struct store_ref ref = {0};
        model_key(number, &first);
        model_key(number + 9, &end);
        if (store_write_pages(store, page, 1, false, &ref) != 0)
            return;
        const struct store_change changes[] = {
            {STORE_DELETE_RANGE, first.size_bytes, end.size_bytes, 0, 0, first.bytes, end.bytes,
             NULL},
            {STORE_PUT, end.size_bytes, STORE_INLINE_MAX_BYTES, 2, 1, end.bytes, page, &ref},
        };
        if (store_commit(store, changes + number % 2, 2 - number % 2, false, NULL) != 0)
            store_discard_pages(store, &ref, 1);
    }
    (void)store_snapshot_delete(store, "a");
    (void)store_snapshot_create(store, "c", 0);
    (void)store_snapshot_delete(store, "b");
}

void store_fuzz_exercise(struct sim_disk *disk)
{
    static FILE *nowhere;
    struct store_recovery recovery;
    struct store *store;
    bool was_sound = false;
    if (!nowhere)
        nowhere = fopen("/dev/null", "w");
    assert(nowhere);
    (void)store_print_log(&disk->device, nowhere, NULL, recovery.message);
    if (store_open_for_salvage(&disk->device, &store, &recovery) == 0) {
        was_sound = is_sound(store) && !recovery.message[0];
        const bool is_whole = scan_all(store);
        assert(is_whole || !was_sound);
        (void)store_close(store);
    }
    const int error = store_open(&disk->device, &options, &store, &recovery);
    assert(!error || !was_sound);
    if (!error) {
        change(store);
        const bool is_still_sound = is_sound(store);
        assert(is_still_sound || !was_sound);
        (void)store_close(store);
    }
    sim_disk_free(disk);
}
