/*
 * Fails the Nth read, write, flush, growth or allocation of a script, for each N in turn. The
 * caller must hear of it, a refused call must change nothing, and the image must stay sound.
 */
#include "tests/support/store_model.h"

#include <errno.h>
#include <stdlib.h>

enum {
    KEY_COUNT = 160,
    ALLOCATION = SIM_CALL_KINDS, /* a fifth kind of fault */
};

static const struct store_options options = {
    .log_bytes = 32 << 10, .cache_bytes = 1, .growth_bytes = 4096};

static uint64_t allocations;
static uint64_t failing_allocation;

void *__real_malloc(size_t size_bytes);
void *__real_calloc(size_t count, size_t size_bytes);
void *__real_realloc(void *memory, size_t size_bytes);
void *__wrap_malloc(size_t size_bytes);
void *__wrap_calloc(size_t count, size_t size_bytes);
void *__wrap_realloc(void *memory, size_t size_bytes);

static bool was_table; /* the failed allocation was of buckets, which a table can do without */

void *__wrap_malloc(size_t size_bytes)
{
    return ++allocations == failing_allocation ? NULL : __real_malloc(size_bytes);
}

void *__wrap_calloc(size_t count, size_t size_bytes)
{
    if (++allocations != failing_allocation)
        return __real_calloc(count, size_bytes);
    was_table = size_bytes == sizeof(void *);
    return NULL;
}

void *__wrap_realloc(void *memory, size_t size_bytes)
{
    return ++allocations == failing_allocation ? NULL : __real_realloc(memory, size_bytes);
}

struct trial {
    struct store_model *model;
    unsigned kind;
    bool has_heard;
};

static bool has_struck(const struct trial *trial)
{
    return trial->kind == ALLOCATION ? allocations >= failing_allocation
                                     : trial->model->disk->has_failed;
}

/* Returns whether the call succeeded. Only a broken store may fail more than once. */
static bool hear(struct trial *trial, int error)
{
    if (!error)
        return true;
    assert_true(has_struck(trial));
    assert_int_equal(error, trial->kind == ALLOCATION ? -ENOMEM : -EIO);
    if (trial->has_heard)
        assert_true(trial->kind == SIM_WRITE || trial->kind == SIM_FLUSH);
    trial->has_heard = true;
    return false;
}

static void commit_some(struct trial *trial, uint32_t count)
{
    while (count-- > 0)
        hear(trial, model_add_random(trial->model, 5));
    hear(trial, model_commit(trial->model, false));
}

static void check(struct trial *trial)
{
    struct store_check_result result;
    if (hear(trial, store_check(trial->model->store, NULL, &result)) && result.problems > 0)
        hear(trial, -EIO);
}

static void work(struct trial *trial)
{
    struct store_model *model = trial->model;
    struct store_snapshot *snapshot;
    const uint64_t snapshot_digest = model->tree_digest;
    uint64_t digest;
    assert_int_equal(store_snapshot_acquire(model->store, &snapshot), 0);
    for (int round = 0; round < 6; round++) {
        commit_some(trial, 4);
        if (round % 2)
            hear(trial, model_sync(model));
    }
    hear(trial, model_toggle_named(model, 1));
    commit_some(trial, 60);
    hear(trial, model_put(model, 3, 10, 0, UINT16_MAX));
    model_delete_range(model, 10, 70);
    hear(trial, model_commit(model, true));
    hear(trial, store_checkpoint(model->store));
    hear(trial, model_toggle_named(model, 0));
    if (hear(trial, model_read_digest(model->store, snapshot, &digest)))
        assert_int_equal(digest, snapshot_digest);
    store_snapshot_release(model->store, snapshot);
    commit_some(trial, 3);
}

/* A store with a named snapshot and an unreplayed log, as a kill leaves it. */
static struct store_model *prepare(void)
{
    struct store_model *model = model_new(&options, 64 << 20, KEY_COUNT, 0);
    for (uint32_t number = 0; number < KEY_COUNT; number++)
        assert_int_equal(model_put(model, number, 700, 0, number % 16 == 0), 0);
    assert_int_equal(model_commit(model, false), 0);
    assert_int_equal(model_toggle_named(model, 0), 0);
    for (uint32_t number = 0; number < 3; number++) {
        assert_int_equal(model_put(model, number * 48, 10, 0, 3), 0);
        assert_int_equal(model_commit(model, false), 0);
    }
    struct sim_disk *killed = sim_disk_cut(model->disk, SIM_CUT_KILL, NULL);
    assert_int_equal(store_close(model->store), 0);
    sim_disk_free(model->disk);
    model->store = NULL;
    model->disk = killed;
    return model;
}

static void judge_image(struct store_model *model, enum sim_cut cut)
{
    struct sim_disk *disk = sim_disk_cut(model->disk, cut, &model->dice);
    struct store *store;
    assert_int_equal(store_open(&disk->device, &options, &store, NULL), 0);
    const char *fault =
        model_judge(model, store, cut == SIM_CUT_KILL ? model->returned : model->synced);
    if (fault)
        fail_msg("%s", fault);
    assert_int_equal(store_close(store), 0);
    sim_disk_free(disk);
}

static void judge_store(const struct trial *trial)
{
    struct store_model *model = trial->model;
    uint64_t digest;
    if (!model_stats(model).is_broken) {
        assert_int_not_equal(trial->has_heard && trial->kind == SIM_FLUSH, true);
        model_verify(model);
        return;
    }
    /* S12: it still reads, and claims nothing more. */
    const uint64_t flushes = model->disk->calls[SIM_FLUSH];
    assert_true(trial->kind == SIM_WRITE || trial->kind == SIM_FLUSH);
    assert_int_equal(model_read_digest(model->store, NULL, &digest), 0);
    assert_int_equal(digest, model->tree_digest);
    assert_int_equal(store_commit(model->store, NULL, 0, true, &digest), -EIO);
    assert_int_equal(store_sync(model->store, model->returned), -EIO);
    assert_int_equal(store_checkpoint(model->store), -EIO);
    assert_int_equal(model->disk->calls[SIM_FLUSH], flushes);
}

static uint64_t *counter_of(const struct trial *trial)
{
    return trial->kind == ALLOCATION ? &allocations : &trial->model->disk->calls[trial->kind];
}

static void arm(const struct trial *trial, uint64_t number)
{
    if (trial->kind == ALLOCATION)
        failing_allocation = number;
    else
        trial->model->disk->failing_call[trial->kind] = number;
}

/* Returns whether the script has as many calls as `number`. */
static bool run_trial(unsigned kind, uint64_t number)
{
    struct trial trial = {.model = prepare(), .kind = kind};
    struct store_model *model = trial.model;
    struct store_recovery recovery;
    const uint64_t failing = *counter_of(&trial) + number;
    was_table = false;
    arm(&trial, failing);
    if (hear(&trial, store_open(&model->disk->device, &options, &model->store, &recovery))) {
        if (recovery.message[0])
            hear(&trial, -EIO); /* one superblock could not be read */
        work(&trial);
        const uint64_t calls = *counter_of(&trial);
        arm(&trial, 0);
        judge_store(&trial);
        *counter_of(&trial) = calls;
        arm(&trial, failing);
        if (kind == ALLOCATION)
            check(&trial);
        hear(&trial, store_close(model->store));
        model->store = NULL;
    } else {
        assert_true(recovery.message[0] != '\0');
    }
    const bool was_reached = has_struck(&trial);
    arm(&trial, 0);
    assert_int_equal(trial.has_heard || was_table, was_reached);
    judge_image(model, SIM_CUT_KILL);
    judge_image(model, SIM_CUT_TEAR);
    model_free(model);
    return was_reached;
}

static void fail_each(unsigned kind, uint64_t at_least)
{
    uint64_t number = 1;
    while (run_trial(kind, number))
        number++;
    printf("# %u faults\n", (unsigned)number - 1);
    assert_true(number > at_least);
}

static void test_failing_reads(void **state)
{
    (void)state;
    fail_each(SIM_READ, 50);
}

static void test_failing_writes(void **state)
{
    (void)state;
    fail_each(SIM_WRITE, 50);
}

static void test_failing_flushes(void **state)
{
    (void)state;
    fail_each(SIM_FLUSH, 20);
}

static void test_failing_growths(void **state)
{
    (void)state;
    fail_each(SIM_GROW, 1);
}

static void test_failing_allocations(void **state)
{
    (void)state;
    fail_each(ALLOCATION, 100);
}

static void test_a_failed_format_can_be_repeated(void **state)
{
    (void)state;
    for (enum sim_call call = SIM_WRITE; call < SIM_CALL_KINDS; call++) {
        for (uint64_t number = 1, has_failed = true; has_failed; number++) {
            struct sim_disk *disk = sim_disk_new(1 << 20);
            struct store *store;
            disk->failing_call[call] = number;
            const int error = store_format(&disk->device, &options);
            has_failed = disk->has_failed;
            assert_int_equal(error, has_failed ? -EIO : 0);
            disk->failing_call[call] = 0;
            assert_int_equal(store_format(&disk->device, &options), 0);
            assert_int_equal(store_open(&disk->device, &options, &store, NULL), 0);
            assert_int_equal(store_close(store), 0);
            sim_disk_free(disk);
        }
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_failing_reads),
        cmocka_unit_test(test_failing_writes),
        cmocka_unit_test(test_failing_flushes),
        cmocka_unit_test(test_failing_growths),
        cmocka_unit_test(test_failing_allocations),
        cmocka_unit_test(test_a_failed_format_can_be_repeated),
    };
    return cmocka_run_group_tests_name("faults", tests, NULL, NULL);
}
