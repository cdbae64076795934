/*
 * The power-cut suite can fail, and the store flushes no more than it must: a script passes as it
 * is, and fails when the disk ignores any one of its flushes.
 */
#include "recovery/image/layout.h"
#include "tests/support/store_cuts.h"

enum {
    KEY_COUNT = 48,
    ATTEMPTS = 40, /* the cuts are random, so one run can miss the state that tells */
};

static const struct store_options options = {.log_bytes = 64 << 10, .max_size_bytes = 1 << 20};

struct script {
    struct store_model *model;
    struct store_cuts cuts;
    struct sim_disk *killed;
    uint64_t flushes_before_kill;
};

static void rewrite(struct store_model *model, uint32_t count, uint16_t new_mask)
{
    for (uint32_t number = 0; number < count; number++)
        assert_int_equal(model_put(model, number, 600, 0, number < 4 ? new_mask : 0), 0);
    assert_int_equal(model_commit(model, false), 0);
}

/* Overwrites the pages that the store takes to be free, as later work would. */
static void scribble(struct script *script)
{
    static uint8_t pages[128][STORE_PAGE_BYTES];
    struct store *store = script->model->store;
    struct store_ref refs[128];
    memset(pages, 'x', sizeof pages);
    for (int round = 0; round < 2; round++) {
        assert_int_equal(store_write_pages(store, pages, 128, false, refs), 0);
        store_discard_pages(store, refs, 128);
    }
}

/* Commits beside a checkpoint, and kills it once its first superblock is in the host's cache. */
static void kill_between_superblocks(void *context, enum sim_call call)
{
    struct script *script = context;
    struct sim_disk *disk = script->model->disk;
    uint8_t copies[SUPERBLOCK_COPIES][STORE_PAGE_BYTES];
    sim_disk_peek(disk, 0, copies, sizeof copies);
    cuts_observe(&script->cuts, call);
    if (memcmp(copies[0], copies[1], STORE_PAGE_BYTES) == 0)
        return;
    disk->observe = NULL;
    rewrite(script->model, 12, 0);
    script->killed = sim_disk_cut(disk, SIM_CUT_KILL, NULL);
    script->flushes_before_kill = disk->calls[SIM_FLUSH];
}

static void kill_and_recover(struct script *script)
{
    struct store_model *model = script->model;
    model->disk->observe = kill_between_superblocks;
    model->disk->context = script;
    assert_int_equal(store_checkpoint(model->store), 0);
    script->killed->calls[SIM_FLUSH] = script->flushes_before_kill;
    script->killed->ignored_flush = model->disk->ignored_flush;
    assert_int_equal(store_close(model->store), 0);
    sim_disk_free(model->disk);

    model->disk = script->killed;
    model->disk->observe = cuts_observe;
    model->disk->context = &script->cuts;
    assert_int_equal(store_open(&model->disk->device, &options, &model->store, NULL), 0);
    model->synced = model->returned;
}

/* Ignores the flush with this number, or none for 0. Returns whether a fault was found. */
static bool run_script(uint64_t ignored, uint64_t stream, uint64_t *flushes)
{
    struct store_model *model = model_new(&options, options.max_size_bytes, KEY_COUNT, stream);
    struct script script = {.model = model};
    rewrite(model, KEY_COUNT, 3);
    const uint64_t before = model->disk->calls[SIM_FLUSH];
    model->disk->ignored_flush = ignored ? before + ignored : 0;
    cuts_begin(&script.cuts, model, stream);

    rewrite(model, 8, 3); /* a commit: 1 flush */
    assert_int_equal(model_sync(model), 0);
    cuts_observe(&script.cuts, SIM_FLUSH);
    assert_int_equal(store_checkpoint(model->store), 0); /* 3 */
    scribble(&script);
    rewrite(model, KEY_COUNT, 3); /* too large for the log: 3 */
    assert_int_equal(model_sync(model), 0);
    scribble(&script);
    assert_int_equal(model_toggle_named(model, 0), 0); /* 3 */
    scribble(&script);
    assert_int_equal(model_toggle_named(model, 0), 0); /* 3 */
    scribble(&script);
    rewrite(model, 12, 3);
    kill_and_recover(&script); /* 1 before the kill, and 5 in recovery */
    scribble(&script);
    rewrite(model, 8, 3);
    assert_int_equal(store_close(model->store), 0); /* 3 */
    model->store = NULL;
    model->synced = model->returned;
    script.cuts.is_closed = true;
    cuts_observe(&script.cuts, SIM_FLUSH);

    *flushes = model->disk->calls[SIM_FLUSH] - before;
    model_free(model);
    return script.cuts.fault != NULL;
}

static void test_every_flush_of_an_open_store_is_needed(void **state)
{
    (void)state;
    uint64_t flushes;
    assert_false(run_script(0, 0, &flushes));
    assert_int_equal(flushes, 22);
    for (uint64_t ignored = 1; ignored <= flushes; ignored++) {
        uint64_t attempt = 0;
        for (uint64_t unused; attempt < ATTEMPTS && !run_script(ignored, attempt, &unused);)
            attempt++;
        if (attempt == ATTEMPTS)
            fail_msg("nothing went wrong without flush %u", (unsigned)ignored);
    }
}

/* The last of these copies is taken while the second superblock of a close is still unflushed. */
static void kill_at_each_write(void *context, enum sim_call call)
{
    struct script *script = context;
    if (call != SIM_WRITE)
        return;
    if (script->killed)
        sim_disk_free(script->killed);
    script->killed = sim_disk_cut(script->model->disk, SIM_CUT_KILL, NULL);
}

/* S4. Such an image reads as clean, with equal copies, and yet needs a flush before any write. */
static void test_opening_after_a_kill_at_the_end_of_a_close(void **state)
{
    (void)state;
    for (uint64_t stream = 0; stream < ATTEMPTS; stream++) {
        struct store_model *model = model_new(&options, options.max_size_bytes, KEY_COUNT, stream);
        struct script script = {.model = model};
        rewrite(model, 8, 3);
        model->disk->observe = kill_at_each_write;
        model->disk->context = &script;
        assert_int_equal(store_close(model->store), 0);
        sim_disk_free(model->disk);
        model->disk = script.killed;
        model->synced = model->returned;
        cuts_begin(&script.cuts, model, stream);
        assert_int_equal(store_open(&model->disk->device, &options, &model->store, NULL), 0);
        model_free(model);
        if (script.cuts.fault)
            fail_msg("%s", script.cuts.fault);
    }
}

/* ---- Formatting ---- */

struct format_watch {
    struct sim_disk *disk;
    struct store_model *old; /* what the disk held before, or NULL */
    struct dice dice;
    bool has_returned;
    bool has_fault;
};

static bool is_acceptable(const struct format_watch *watch, struct sim_disk *disk)
{
    struct store_check_result result;
    struct store *store;
    const int error = store_open(&disk->device, &options, &store, NULL);
    if (error)
        return error == -ENODATA && !watch->has_returned;
    const bool is_new = store_sequence(store) == 0 && store_check(store, NULL, &result) == 0 &&
                        result.problems == 0 && result.used_pages == 0;
    const bool is_old =
        watch->old && !watch->has_returned && !model_judge(watch->old, store, watch->old->returned);
    assert_int_equal(store_close(store), 0);
    return is_new || is_old;
}

static void observe_format(void *context, enum sim_call call)
{
    struct format_watch *watch = context;
    (void)call;
    for (int round = 0; round < 8; round++) {
        for (enum sim_cut cut = SIM_CUT_KILL; cut <= SIM_CUT_TEAR; cut++) {
            struct sim_disk *disk = sim_disk_cut(watch->disk, cut, &watch->dice);
            watch->has_fault |= !is_acceptable(watch, disk);
            sim_disk_free(disk);
        }
    }
}

static bool format_goes_wrong(struct store_model *old, uint64_t ignored)
{
    struct format_watch watch = {.old = old, .dice = dice_from_environment(ignored)};
    watch.disk = old ? sim_disk_cut(old->disk, SIM_CUT_DROP_ALL, NULL) : sim_disk_new(1 << 20);
    watch.disk->ignored_flush = ignored;
    watch.disk->observe = observe_format;
    watch.disk->context = &watch;
    assert_int_equal(store_format(&watch.disk->device, &options), 0);
    assert_int_equal(watch.disk->calls[SIM_FLUSH], 3);
    watch.has_returned = true;
    observe_format(&watch, SIM_FLUSH);
    sim_disk_free(watch.disk);
    return watch.has_fault;
}

static void test_every_flush_of_a_format_is_needed(void **state)
{
    (void)state;
    assert_false(format_goes_wrong(NULL, 0));
    for (uint64_t ignored = 1; ignored <= 3; ignored++)
        assert_true(format_goes_wrong(NULL, ignored));
}

static void test_format_over_an_image_leaves_the_old_or_the_new(void **state)
{
    (void)state;
    struct store_model *old = model_new(&options, options.max_size_bytes, KEY_COUNT, 0);
    rewrite(old, KEY_COUNT, 3);
    rewrite(old, 8, 3);
    assert_int_equal(model_sync(old), 0);
    assert_false(format_goes_wrong(old, 0));
    model_free(old);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_every_flush_of_an_open_store_is_needed),
        cmocka_unit_test(test_opening_after_a_kill_at_the_end_of_a_close),
        cmocka_unit_test(test_every_flush_of_a_format_is_needed),
        cmocka_unit_test(test_format_over_an_image_leaves_the_old_or_the_new),
    };
    return cmocka_run_group_tests_name("flushes", tests, NULL, NULL);
}
