/* A transaction's data against a model: puts, deletes, ranges, merges, pages and savepoints. */
#include "tests/support/txn/stage.h"

#include "recovery/key.h"

enum {
    GROUP_COUNT = 3,
    GROUP_KEYS = 6,
    KEY_COUNT = GROUP_COUNT * GROUP_KEYS,
    SLOT_COUNT = 3,
    SLOT_STRIDE = 7, /* the slots in use are 0, 7 and 14 */
    MAX_SAVEPOINTS = 5,
    MAX_VALUE_BYTES = 12,
};

struct model_value {
    bool exists;
    bool is_written;
    char text[MAX_VALUE_BYTES + 1];
    uint8_t fills[SLOT_COUNT];
    uint64_t own_pages[SLOT_COUNT];
};

struct model {
    struct model_value values[KEY_COUNT];
};

static struct model committed;
static struct model states[MAX_SAVEPOINTS + 1]; /* each savepoint's, then the present one */
static uint32_t savepoint_count;
static struct txn *txn;

static const char *name_of(uint32_t key)
{
    static char names[KEY_COUNT + 1][3];
    names[key][0] = (char)('a' + key / GROUP_KEYS);
    names[key][1] = (char)('0' + key % GROUP_KEYS);
    return names[key];
}

static struct model_value *present(uint32_t key)
{
    return &states[savepoint_count].values[key];
}

static void put(uint32_t key)
{
    struct model_value *value = present(key);
    struct store_ref refs[SLOT_COUNT];
    size_t ref_count = 0;
    snprintf(value->text, sizeof value->text, "%u", stage_random(100));
    struct store_change change = {.key = (const uint8_t *)name_of(key),
                                  .key_size_bytes = 2,
                                  .bytes = (const uint8_t *)value->text,
                                  .size_bytes = (uint16_t)strlen(value->text),
                                  .refs = refs};
    for (uint32_t slot = 0; slot < SLOT_COUNT; slot++) {
        const uint16_t bit = (uint16_t)(1U << slot * SLOT_STRIDE);
        const uint32_t choice = stage_random(4);
        if (choice == 0) {
            value->fills[slot] = (uint8_t)(1 + stage_random(UINT8_MAX));
            refs[ref_count] = stage_new_page(value->fills[slot]);
            value->own_pages[slot] = refs[ref_count++].page;
            change.new_mask |= bit;
        } else if (choice == 1) {
            value->fills[slot] = 0;
            value->own_pages[slot] = 0;
        } else {
            change.keep_mask |= bit;
        }
    }
    value->exists = value->is_written = true;
    assert_done(txn_write(txn, &change));
}

static void delete_range(uint32_t first)
{
    const uint32_t end = first + 1 + stage_random(GROUP_KEYS - first % GROUP_KEYS);
    const char limit[] = {name_of(first)[0], (char)(name_of(end - 1)[1] + 1)};
    assert_done(txn_write(txn, &(struct store_change){.kind = STORE_DELETE_RANGE,
                                                      .key = (const uint8_t *)name_of(first),
                                                      .key_size_bytes = 2,
                                                      .bytes = (const uint8_t *)limit,
                                                      .size_bytes = 2}));
    for (uint32_t key = first; key < end; key++)
        *present(key) = (struct model_value){.is_written = true};
}

static void merge(uint32_t key)
{
    struct model_value *value = present(key);
    const size_t size_bytes = strlen(value->text);
    if (size_bytes == MAX_VALUE_BYTES)
        return;
    const char operand[] = {(char)('A' + stage_random(26)), '\0'};
    assert_done(stage_merge(txn, name_of(key), operand));
    value->is_written = true;
    if (value->exists)
        memcpy(value->text + size_bytes, operand, sizeof operand);
}

/* A whole group, or one key out of the middle of a range. */
static void forget(uint32_t chosen)
{
    struct store_key prefix = *stage_key(name_of(chosen));
    prefix.size_bytes -= (uint16_t)stage_random(2);
    assert_int_equal(txn_forget_writes(txn, &prefix), savepoint_count ? -EBUSY : 0);
    for (uint32_t key = 0; key < KEY_COUNT && !savepoint_count; key++)
        if (key_has_prefix(stage_key(name_of(key)), &prefix))
            *present(key) = committed.values[key];
}

static void move_savepoints(void)
{
    const uint32_t chosen = stage_random(MAX_SAVEPOINTS);
    if (chosen >= savepoint_count) {
        assert_done(txn_savepoint(txn, name_of(savepoint_count)));
        states[savepoint_count + 1] = states[savepoint_count];
        savepoint_count++;
    } else if (stage_random(2)) {
        assert_done(txn_rollback_to(txn, name_of(chosen)));
        states[chosen + 1] = states[chosen];
        savepoint_count = chosen + 1;
    } else {
        assert_done(txn_release_savepoint(txn, name_of(chosen)));
        states[chosen] = states[savepoint_count];
        savepoint_count = chosen;
    }
}

static void begin(void)
{
    txn = stage_begin();
    savepoint_count = 0;
    states[0] = committed;
}

static void end(void)
{
    if (stage_random(3)) {
        assert_done(stage_commit(txn));
        committed = states[savepoint_count];
        for (uint32_t key = 0; key < KEY_COUNT; key++) {
            committed.values[key].is_written = false;
            memset(committed.values[key].own_pages, 0, sizeof committed.values[key].own_pages);
        }
    }
    stage_free(txn);
    begin();
}

static void check_value(const struct store_value *value, const struct model_value *expected,
                        bool reads_pages)
{
    assert_int_equal(value->size_bytes, strlen(expected->text));
    assert_memory_equal(value->bytes, expected->text, value->size_bytes);
    for (uint32_t slot = 0; slot < SLOT_COUNT; slot++) {
        const struct store_ref ref = value->refs[slot * SLOT_STRIDE];
        assert_int_equal(ref.page != 0, expected->fills[slot] != 0);
        if (reads_pages)
            assert_int_equal(stage_page_fill(ref), expected->fills[slot]);
    }
}

static void check_key(uint32_t key)
{
    struct store_value value;
    const struct store_key wanted = *stage_key(name_of(key));
    assert_int_equal(txn_get(stage_manager, txn, &wanted, &value),
                     present(key)->exists ? 0 : -ENOENT);
    if (present(key)->exists)
        check_value(&value, present(key), true);
    assert_int_equal(txn_get_base(txn, &wanted, &value),
                     committed.values[key].exists ? 0 : -ENOENT);
    if (committed.values[key].exists)
        check_value(&value, &committed.values[key], false);

    struct store_key prefix = wanted;
    struct store_key found = wanted;
    prefix.size_bytes = (uint16_t)stage_random(2);
    const uint32_t limit = prefix.size_bytes ? key - key % GROUP_KEYS + GROUP_KEYS : KEY_COUNT;
    uint32_t next = key;
    while (next < limit && !present(next)->exists)
        next++;
    assert_int_equal(txn_seek(stage_manager, txn, &prefix, &found, &value),
                     next < limit ? 0 : -ENOENT);
    if (next < limit) {
        assert_int_equal(key_compare(&found, stage_key(name_of(next))), 0);
        check_value(&value, present(next), false);
    }
}

/* A review finds a changed group by seeking from its start. */
static void check_written(uint32_t group)
{
    bool is_written = false;
    for (uint32_t key = group * GROUP_KEYS; key < (group + 1) * GROUP_KEYS; key++)
        is_written |= present(key)->is_written;
    struct store_key prefix = *stage_key(name_of(group * GROUP_KEYS));
    prefix.size_bytes = 1;
    struct store_key found = prefix;
    assert_int_equal(txn_seek_written(txn, &found) && key_has_prefix(&found, &prefix), is_written);
}

/* T2: exactly the pages that the present state or a savepoint needs are still private. */
static void check_pages(void)
{
    size_t count = 0;
    for (uint32_t key = 0; key < KEY_COUNT; key++) {
        for (uint32_t slot = 0; slot < SLOT_COUNT; slot++) {
            uint64_t previous = 0;
            for (uint32_t level = 0; level <= savepoint_count; level++) {
                const uint64_t page = states[level].values[key].own_pages[slot];
                count += page && page != previous;
                previous = page;
            }
        }
    }
    assert_int_equal(stage_private_page_count(), count);
}

/* T1, T2 */
static void random_changes_agree_with_a_model(void **state)
{
    (void)state;
    for (uint32_t round = 0; round < stage_rounds(10, 1000); round++) {
        stage_start((struct txn_manager_options){0});
        stage_seed(round);
        committed = (struct model){0};
        begin();
        for (int step = 0; step < 4000; step++) {
            const uint32_t key = stage_random(KEY_COUNT);
            const uint32_t choice = stage_random(100);
            if (choice < 45) {
                put(key);
            } else if (choice < 55) {
                assert_done(stage_put(txn, name_of(key), NULL));
                *present(key) = (struct model_value){.is_written = true};
            } else if (choice < 65) {
                delete_range(key);
            } else if (choice < 80) {
                merge(key);
            } else if (choice < 85) {
                forget(key);
            } else if (choice < 97) {
                move_savepoints();
            } else {
                end();
            }
            check_key(key);
            check_key(stage_random(KEY_COUNT));
            check_written(stage_random(GROUP_COUNT));
            check_pages();
        }
    }
    stage_finish_round();
}

static void a_merge_folds_into_the_value_at_commit(void **state)
{
    (void)state;
    stage_start((struct txn_manager_options){0});
    stage_set("times", "t");
    stage_set("gone", "g");
    struct txn *first = stage_begin();
    struct txn *second = stage_begin();
    assert_done(stage_merge(first, "times", "1"));
    assert_done(stage_merge(first, "gone", "1"));
    assert_done(stage_merge(second, "times", "2"));
    assert_done(stage_write(second, "gone", NULL));
    assert_done(stage_commit(second));
    assert_sees(first, "times", "t21");
    assert_done(stage_commit(first));
    assert_string_equal(stage_list(NULL, ""), "times=t21 ");
}

static void a_refused_write_gives_its_pages_back(void **state)
{
    (void)state;
    stage_start((struct txn_manager_options){0});
    struct txn *failed = stage_begin();
    txn_fail(failed, EIO, "a fault");
    const struct store_ref page = stage_new_page(1);
    const struct store_change change = {
        .key = (const uint8_t *)"a", .key_size_bytes = 1, .new_mask = 1, .refs = &page};
    assert_int_equal(txn_write(failed, &change), -ECANCELED);
    assert_int_equal(stage_private_page_count(), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        STAGE_TEST(random_changes_agree_with_a_model),
        STAGE_TEST(a_merge_folds_into_the_value_at_commit),
        STAGE_TEST(a_refused_write_gives_its_pages_back),
    };
    return cmocka_run_group_tests(tests, stage_open_store, stage_close_store);
}
