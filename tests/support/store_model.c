/* The model of the store. A digest is a sum of hashes, so a change updates it in constant time. */
#include "tests/support/store_model.h"

#include "recovery/base/codec.h"
#include "recovery/key.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <xxhash.h>

struct model_step {
    struct store_change change; /* its pointers are set at commit, since steps move until then */
    uint32_t first;
    uint32_t end;
    struct store_key key;
    uint8_t bytes[STORE_INLINE_MAX_BYTES];
    struct store_ref refs[STORE_VALUE_PAGES];
    struct model_entry entry;
};

/* Not through malloc, which the tests of failing allocations wrap. */
static void *resize_memory(void *memory, size_t count, size_t size_bytes)
{
    memory = reallocarray(memory, count ? count : 1, size_bytes);
    assert(memory);
    return memory;
}

static void *zeroed_memory(size_t count, size_t size_bytes)
{
    return memset(resize_memory(NULL, count, size_bytes), 0, count * size_bytes);
}

/* Never 0. Another function than the store's checksum, so that the two cannot fail alike. */
static uint64_t hash_bytes(const uint8_t *bytes, size_t size_bytes)
{
    return XXH64(bytes, size_bytes, 0) | 1;
}

static uint64_t hash_entry(const struct store_key *key, const struct model_entry *entry)
{
    return entry->bytes_hash ? XXH64(entry, sizeof *entry, hash_bytes(key->bytes, key->size_bytes))
                             : 0;
}

static uint64_t hash_named(const char *name, uint64_t tree_digest)
{
    return XXH64(name, strlen(name), tree_digest);
}

void model_key(uint32_t number, struct store_key *key)
{
    /* Neighbours share long prefixes, so separators are long and the tree is deep for its size. */
    const uint32_t family = number / 16;
    const size_t padding = family % 3 == 0 ? 0 : family % 3 == 1 ? 100 : STORE_KEY_MAX_BYTES - 9;
    put_be64(key->bytes, family);
    memset(key->bytes + 8, family % 2 ? UINT8_MAX : 0, padding);
    key->bytes[8 + padding] = (uint8_t)(number % 16 * 17);
    key->size_bytes = (uint16_t)(9 + padding);
}

struct store_model *model_new(const struct store_options *options, uint64_t disk_bytes,
                              uint32_t key_count, uint64_t stream)
{
    struct store_model *model = zeroed_memory(1, sizeof *model);
    model->disk = sim_disk_new(disk_bytes);
    model->options = *options;
    model->dice = dice_from_environment(stream);
    model->key_count = key_count;
    model->entries = zeroed_memory(key_count, sizeof *model->entries);
    model->history = zeroed_memory(MODEL_HISTORY, sizeof *model->history);
    assert_int_equal(store_format(&model->disk->device, options), 0);
    assert_int_equal(store_open(&model->disk->device, options, &model->store, NULL), 0);
    return model;
}

static void abandon_store(struct store_model *model)
{
    model->disk->observe = NULL;
    if (model->store)
        (void)store_close(model->store);
    sim_disk_free(model->disk);
}

void model_free(struct store_model *model)
{
    abandon_store(model);
    free(model->steps);
    free(model->history);
    free(model->entries);
    free(model);
}

void model_restart(struct store_model *model, struct sim_disk *disk)
{
    abandon_store(model);
    model->disk = disk;
    model->store = NULL;
    assert_int_equal(store_open(&disk->device, &model->options, &model->store, NULL), 0);
    assert_int_equal(store_sequence(model->store), model->returned);
    model->synced = model->returned;
}

/* ---- Putting a batch together ---- */

static struct model_step *add_step(struct store_model *model, enum store_change_kind kind,
                                   uint32_t first, uint32_t end)
{
    if (model->step_count == model->step_capacity) {
        model->step_capacity = 2 * model->step_capacity + 8;
        model->steps = resize_memory(model->steps, model->step_capacity, sizeof *model->steps);
    }
    struct model_step *step = &model->steps[model->step_count++];
    *step = (struct model_step){.change.kind = kind, .first = first, .end = end};
    model_key(first, &step->key);
    step->change.key_size_bytes = step->key.size_bytes;
    return step;
}

int model_put(struct store_model *model, uint32_t number, size_t size_bytes, uint16_t keep_mask,
              uint16_t new_mask)
{
    uint8_t pages[STORE_VALUE_PAGES][STORE_PAGE_BYTES];
    struct model_step *step = add_step(model, STORE_PUT, number, number + 1);
    size_t count = 0;
    step->change.size_bytes = (uint16_t)size_bytes;
    step->change.keep_mask = keep_mask;
    step->change.new_mask = new_mask;
    dice_fill(&model->dice, step->bytes, size_bytes);
    step->entry.bytes_hash = hash_bytes(step->bytes, size_bytes);
    for (unsigned slot = 0; slot < STORE_VALUE_PAGES; slot++) {
        if (!(new_mask >> slot & 1))
            continue;
        dice_fill(&model->dice, pages[count], STORE_PAGE_BYTES);
        step->entry.page_hashes[slot] = hash_bytes(pages[count++], STORE_PAGE_BYTES);
    }
    const int error = count ? store_write_pages(model->store, pages, count, false, step->refs) : 0;
    model->step_count -= error != 0;
    return error;
}

void model_delete(struct store_model *model, uint32_t number)
{
    add_step(model, STORE_DELETE, number, number + 1);
}

void model_delete_range(struct store_model *model, uint32_t first, uint32_t end)
{
    struct model_step *step = add_step(model, STORE_DELETE_RANGE, first, end);
    struct store_key key;
    model_key(end, &key);
    memcpy(step->bytes, key.bytes, key.size_bytes);
    step->change.size_bytes = key.size_bytes;
}

int model_add_random(struct store_model *model, uint32_t page_rarity)
{
    struct dice *dice = &model->dice;
    const uint32_t number = dice_below(dice, model->key_count);
    if (dice_one_in(dice, 40)) {
        const uint32_t room = model->key_count - number;
        const uint32_t most = dice_one_in(dice, 30) || room < 12 ? room : 12;
        model_delete_range(model, number, number + dice_below(dice, most + 1));
        return 0;
    }
    if (dice_one_in(dice, 5)) {
        model_delete(model, number);
        return 0;
    }
    uint16_t new_mask = 0;
    if (page_rarity && dice_one_in(dice, page_rarity)) {
        new_mask = (uint16_t)(1U << dice_below(dice, STORE_VALUE_PAGES));
        new_mask |= (uint16_t)(dice_one_in(dice, 20) ? UINT16_MAX : dice_next(dice) & 0x101);
    }
    const uint16_t keep_mask = (uint16_t)(dice_next(dice) & ~(uint64_t)new_mask);
    const size_t size_bytes = dice_one_in(dice, 8)   ? STORE_INLINE_MAX_BYTES
                              : dice_one_in(dice, 2) ? dice_below(dice, STORE_INLINE_MAX_BYTES)
                                                     : dice_below(dice, 40);
    return model_put(model, number, size_bytes, keep_mask, new_mask);
}

void model_abandon(struct store_model *model)
{
    for (const struct model_step *step = model->steps; model->step_count > 0; step++) {
        store_discard_pages(model->store, step->refs,
                            (size_t)__builtin_popcount(step->change.new_mask));
        model->step_count--;
    }
}

/* ---- Committing ---- */

struct model_undo {
    uint32_t number;
    struct model_entry entry;
};

static void set_entry(struct store_model *model, uint32_t number, const struct model_entry *entry)
{
    struct store_key key;
    model_key(number, &key);
    model->tree_digest += hash_entry(&key, entry) - hash_entry(&key, &model->entries[number]);
    model->entries[number] = *entry;
}

static void apply_step(struct store_model *model, const struct model_step *step,
                       struct model_undo *undo)
{
    for (uint32_t number = step->first; number < step->end; number++) {
        struct model_entry entry = step->entry;
        *undo++ = (struct model_undo){number, model->entries[number]};
        for (unsigned slot = 0; slot < STORE_VALUE_PAGES; slot++)
            if (step->change.keep_mask >> slot & 1)
                entry.page_hashes[slot] = model->entries[number].page_hashes[slot];
        set_entry(model, number, &entry);
    }
}

/* Before the store is called, since the disk may hold the commit before the call returns. */
static void note_attempt(struct store_model *model)
{
    uint64_t digest = model->tree_digest;
    if (model->attempted > model->returned)
        return; /* the store broke over the last attempt, and refuses this one */
    for (unsigned index = 0; index < MODEL_NAMES; index++)
        if (model->has_name[index])
            digest += hash_named((char[]){(char)('a' + index), 0}, model->named_digests[index]);
    model->history[(model->returned + 1) % MODEL_HISTORY] = digest;
    model->attempted = model->returned + 1;
}

/* A refused commit must leave no trace, unless the store broke over it. */
static void note_outcome(struct store_model *model, int error)
{
    if (!error)
        model->returned++;
    else if (!model_stats(model).is_broken)
        model->attempted = model->returned;
}

int model_commit(struct store_model *model, bool may_use_reserve)
{
    struct store_change *changes = resize_memory(NULL, model->step_count, sizeof *changes);
    struct model_undo *undo = NULL;
    size_t undo_count = 0;
    for (size_t index = 0; index < model->step_count; index++)
        undo_count += model->steps[index].end - model->steps[index].first;
    undo = resize_memory(NULL, undo_count, sizeof *undo);
    undo_count = 0;
    for (size_t index = 0; index < model->step_count; index++) {
        const struct model_step *step = &model->steps[index];
        changes[index] = step->change;
        changes[index].key = step->key.bytes;
        changes[index].bytes = step->bytes;
        changes[index].refs = step->refs;
        apply_step(model, step, undo + undo_count);
        undo_count += step->end - step->first;
    }
    uint64_t sequence = 0;
    note_attempt(model);
    const int error =
        store_commit(model->store, changes, model->step_count, may_use_reserve, &sequence);
    note_outcome(model, error);
    if (error) {
        while (undo_count-- > 0)
            set_entry(model, undo[undo_count].number, &undo[undo_count].entry);
        model_abandon(model);
    } else {
        assert_int_equal(sequence, model->returned);
    }
    model->step_count = 0;
    free(undo);
    free(changes);
    return error;
}

static void note_synced(struct store_model *model, uint64_t sequence)
{
    uint64_t known = model->synced;
    while (known < sequence && !atomic_compare_exchange_weak(&model->synced, &known, sequence))
        continue;
}

int model_sync(struct store_model *model)
{
    const uint64_t sequence = model->returned;
    const int error = store_sync(model->store, sequence);
    if (!error)
        note_synced(model, sequence);
    return error;
}

int model_toggle_named(struct store_model *model, unsigned index)
{
    const char name[] = {(char)('a' + index), 0};
    const bool existed = model->has_name[index];
    model->has_name[index] = !existed;
    if (!existed)
        model->named_digests[index] = model->tree_digest;
    note_attempt(model);
    const int error = existed ? store_snapshot_delete(model->store, name)
                              : store_snapshot_create(model->store, name, index);
    note_outcome(model, error);
    if (error)
        model->has_name[index] = existed;
    else
        note_synced(model, model->returned);
    return error;
}

/* ---- Comparing ---- */

static int read_entry(struct store *store, const struct store_value *value,
                      struct model_entry *entry)
{
    *entry = (struct model_entry){.bytes_hash = hash_bytes(value->bytes, value->size_bytes)};
    for (unsigned slot = 0; slot < STORE_VALUE_PAGES; slot++) {
        uint8_t page[STORE_PAGE_BYTES];
        if (value->refs[slot].page == 0)
            continue;
        const int error = store_read_pages(store, &value->refs[slot], 1, page);
        if (error)
            return error;
        entry->page_hashes[slot] = hash_bytes(page, sizeof page);
    }
    return 0;
}

int model_compare_key(const struct store_model *model, struct store *store, uint32_t number)
{
    struct model_entry entry = {0};
    struct store_value value;
    struct store_key key;
    model_key(number, &key);
    int error = store_get(store, NULL, &key, &value);
    if (!error)
        error = read_entry(store, &value, &entry);
    if (error && error != -ENOENT)
        return error;
    return memcmp(&entry, &model->entries[number], sizeof entry) != 0;
}

int model_read_digest(struct store *store, const struct store_snapshot *snapshot, uint64_t *digest)
{
    struct store_key key = {0};
    *digest = 0;
    do {
        struct model_entry entry;
        struct store_value value;
        int error = store_seek(store, snapshot, &key, &value);
        if (!error)
            error = read_entry(store, &value, &entry);
        if (error)
            return error == -ENOENT ? 0 : error;
        *digest += hash_entry(&key, &entry);
    } while (key_advance(&key));
    return 0;
}

static int read_whole_digest(struct store *store, uint64_t *digest)
{
    struct store_snapshot_info info = {0};
    int error = model_read_digest(store, NULL, digest);
    while (!error && (error = store_snapshot_next(store, info.name, &info)) == 0) {
        struct store_snapshot *snapshot;
        uint64_t tree_digest;
        if (store_snapshot_open(store, info.name, &snapshot) != 0)
            return -EIO;
        error = model_read_digest(store, snapshot, &tree_digest);
        store_snapshot_release(store, snapshot);
        *digest += hash_named(info.name, tree_digest);
    }
    return error == -ENOENT ? 0 : error;
}

const char *model_judge(const struct store_model *model, struct store *store, uint64_t oldest)
{
    const uint64_t sequence = store_sequence(store);
    struct store_check_result result;
    uint64_t digest;
    if (sequence < oldest)
        return "an acknowledged commit is lost";
    if (sequence > model->attempted)
        return "a commit that was refused is there";
    if (read_whole_digest(store, &digest) != 0)
        return "something cannot be read";
    if (digest != model->history[sequence % MODEL_HISTORY])
        return "the contents are not those of the commit";
    if (store_check(store, NULL, &result) != 0 || result.problems > 0 || result.leaked_pages > 0)
        return "the checker finds a problem";
    return NULL;
}

void model_verify(const struct store_model *model)
{
    const char *fault = model_judge(model, model->store, model->returned);
    if (fault)
        fail_msg("%s", fault);
}

struct store_stats model_stats(const struct store_model *model)
{
    struct store_stats stats;
    store_read_stats(model->store, &stats);
    return stats;
}
