/* Many threads on one store: transfers between accounts, beside readers and checkpoints. */
#include "recovery/base/codec.h"
#include "tests/support/store_model.h"

#include <errno.h>
#include <semaphore.h>
#include <stdlib.h>

enum {
    WRITERS = 3,
    ACCOUNTS = 60, /* of each writer */
    OTHERS = 4,
};

/* A failed cmocka assertion jumps, which only the main thread may do. */
#define REQUIRE(condition) require(condition, #condition)

static void require(bool holds, const char *text)
{
    if (holds)
        return;
    (void)fprintf(stderr, "failed: %s\n", text);
    abort();
}

struct worker {
    struct store *store;
    pthread_t thread;
    struct dice dice;
    uint32_t index;
    atomic_bool *is_done;
};

/* An account's page repeats the low byte of its balance, so a page reused too early shows. */
static uint64_t read_balance(struct store *store, const struct store_snapshot *snapshot,
                             uint32_t account)
{
    uint8_t page[STORE_PAGE_BYTES];
    struct store_value value;
    struct store_key key;
    model_key(account, &key);
    const int error = store_get(store, snapshot, &key, &value);
    if (error == -ENOENT)
        return 0;
    REQUIRE(error == 0);
    REQUIRE(store_read_pages(store, value.refs, 1, page) == 0);
    REQUIRE(page[STORE_PAGE_BYTES - 1] == value.bytes[0]);
    return get_le64(value.bytes);
}

static uint64_t read_total(struct store *store, const struct store_snapshot *snapshot)
{
    uint64_t total = 0;
    for (uint32_t account = 0; account < WRITERS * ACCOUNTS; account++)
        total += read_balance(store, snapshot, account);
    return total;
}

/* Moves money from one account to `count` - 1 others, all of this writer's. */
static void transfer(struct worker *worker, uint32_t count)
{
    uint8_t values[ACCOUNTS][STORE_INLINE_MAX_BYTES] = {0};
    struct store_change changes[ACCOUNTS];
    struct store_key keys[ACCOUNTS];
    struct store_ref refs[ACCOUNTS];
    const uint32_t first = dice_below(&worker->dice, ACCOUNTS);
    for (uint32_t index = 0; index < count; index++) {
        const uint32_t account = (first + index * 7) % ACCOUNTS * WRITERS + worker->index;
        uint8_t page[STORE_PAGE_BYTES];
        put_le64(values[index],
                 read_balance(worker->store, NULL, account) + (index ? 1 : 1 - (uint64_t)count));
        memset(page, values[index][0], sizeof page);
        REQUIRE(store_write_pages(worker->store, page, 1, false, &refs[index]) == 0);
        model_key(account, &keys[index]);
        changes[index] = (struct store_change){
            .kind = STORE_PUT,
            .key = keys[index].bytes,
            .key_size_bytes = keys[index].size_bytes,
            .bytes = values[index],
            .size_bytes = (uint16_t)(8 + dice_below(&worker->dice, 1000)),
            .new_mask = 1,
            .refs = &refs[index],
        };
    }
    uint64_t sequence;
    REQUIRE(store_commit(worker->store, changes, count, false, &sequence) == 0);
    if (dice_one_in(&worker->dice, 3)) {
        REQUIRE(store_sync(worker->store, sequence) == 0);
        REQUIRE(store_durable_sequence(worker->store) >= sequence);
    }
}

static void *write_loop(void *context)
{
    struct worker *worker = context;
    for (int step = 0; step < (dice_is_soak() ? 50000 : 1500); step++)
        transfer(worker, dice_one_in(&worker->dice, 50) ? ACCOUNTS : 2);
    return NULL;
}

static void use_named(struct worker *worker)
{
    const char name[] = {(char)('a' + dice_below(&worker->dice, 3)), 0};
    struct store_snapshot *snapshot;
    int error = store_snapshot_open(worker->store, name, &snapshot);
    if (error) {
        REQUIRE(error == -ENOENT);
        error = store_snapshot_create(worker->store, name, 0);
        REQUIRE(error == 0 || error == -EEXIST);
        return;
    }
    error = store_snapshot_delete(worker->store, name);
    REQUIRE(error == 0 || error == -ENOENT);
    REQUIRE(read_total(worker->store, snapshot) == 0);
    store_snapshot_release(worker->store, snapshot);
}

static void *other_loop(void *context)
{
    struct worker *worker = context;
    while (!*worker->is_done) {
        struct store_snapshot *snapshot;
        struct store_stats stats;
        REQUIRE(store_snapshot_acquire(worker->store, &snapshot) == 0);
        if (store_wants_checkpoint(worker->store) || dice_one_in(&worker->dice, 8))
            REQUIRE(store_checkpoint(worker->store) == 0);
        if (dice_one_in(&worker->dice, 8))
            use_named(worker);
        REQUIRE(read_total(worker->store, snapshot) == 0);
        store_snapshot_release(worker->store, snapshot);
        store_read_stats(worker->store, &stats);
        REQUIRE(stats.durable_sequence <= stats.sequence);
    }
    return NULL;
}

static void test_transfers_keep_their_total(void **state)
{
    (void)state;
    const struct store_options options = {
        .log_bytes = 128 << 10, .cache_bytes = 1, .growth_bytes = 4096};
    struct store_model *model = model_new(&options, UINT64_C(1) << 34, 1, 0);
    struct worker workers[WRITERS + OTHERS];
    struct store_check_result result;
    atomic_bool is_done = false;
    for (uint32_t index = 0; index < WRITERS + OTHERS; index++) {
        workers[index] = (struct worker){.store = model->store,
                                         .dice = dice_from_environment(index),
                                         .index = index,
                                         .is_done = &is_done};
        assert_int_equal(pthread_create(&workers[index].thread, NULL,
                                        index < WRITERS ? write_loop : other_loop, &workers[index]),
                         0);
    }
    for (uint32_t index = 0; index < WRITERS + OTHERS; index++) {
        is_done = index >= WRITERS;
        assert_int_equal(pthread_join(workers[index].thread, NULL), 0);
    }
    model->returned = store_sequence(model->store);
    model_restart(model, sim_disk_cut(model->disk, SIM_CUT_KILL, NULL));
    assert_int_equal(read_total(model->store, NULL), 0);
    assert_int_equal(store_check(model->store, NULL, &result), 0);
    assert_int_equal(result.problems, 0);
    model_free(model);
}

/* ---- Work beside a flush that is held open ---- */

struct gate {
    struct store_model *model;
    atomic_bool is_armed;
    sem_t reached;
    sem_t opened;
};

static void hold_flush(void *context, enum sim_call call)
{
    struct gate *gate = context;
    if (call == SIM_FLUSH && atomic_exchange(&gate->is_armed, false)) {
        sem_post(&gate->reached);
        sem_wait(&gate->opened);
    }
}

static void *sync_once(void *context)
{
    REQUIRE(model_sync(context) == 0);
    return NULL;
}

static void test_commits_during_a_flush_share_the_next(void **state)
{
    (void)state;
    struct store_model *model = model_new(&(struct store_options){0}, 1 << 30, 16, 0);
    struct gate gate = {.model = model, .is_armed = true};
    pthread_t threads[16];
    const uint64_t flushes = model_stats(model).flushes;
    assert_int_equal(sem_init(&gate.reached, 0, 0) | sem_init(&gate.opened, 0, 0), 0);
    model->disk->observe = hold_flush;
    model->disk->context = &gate;
    for (uint32_t index = 0; index < 16; index++) {
        assert_int_equal(model_put(model, index, 10, 0, 1), 0);
        assert_int_equal(model_commit(model, false), 0);
        assert_int_equal(model_compare_key(model, model->store, index), 0);
        assert_int_equal(pthread_create(&threads[index], NULL, sync_once, model), 0);
        if (index == 0)
            sem_wait(&gate.reached);
    }
    assert_int_equal(store_durable_sequence(model->store), 0);
    sem_post(&gate.opened);
    for (uint32_t index = 0; index < 16; index++)
        assert_int_equal(pthread_join(threads[index], NULL), 0);
    assert_int_equal(store_durable_sequence(model->store), 16);
    assert_int_equal(model_stats(model).flushes, flushes + 2);
    model_free(model);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_transfers_keep_their_total),
        cmocka_unit_test(test_commits_during_a_flush_share_the_next),
    };
    return cmocka_run_group_tests_name("store threads", tests, NULL, NULL);
}
