/* Turning a write set into one batch for the store: ranges first, since points count above them. */
#include "txn/data/write_set.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    SMALL_BATCH_COUNT = 16
};

/* The result of a merge, which must last until the store has taken the batch. */
struct folded {
    struct folded *next;
    uint8_t bytes[];
};

struct batch {
    const struct write_set *set;
    struct store_change *changes;
    size_t count;
    struct folded *folded;
};

static int fold_latest(struct batch *batch, const struct write *merge, struct store_change *change)
{
    struct store_key key;
    struct store_value value;
    write_read_key(merge, &key);
    const int result = store_get(batch->set->store, NULL, &key, &value);
    if (result < 0)
        return result;
    write_set_overlay(batch->set, merge, true, &value);

    struct folded *folded = malloc(sizeof *folded + value.size_bytes);
    if (!folded)
        return -ENOMEM;
    folded->next = batch->folded;
    batch->folded = folded;
    memcpy(folded->bytes, value.bytes, value.size_bytes);
    change->bytes = folded->bytes;
    change->size_bytes = value.size_bytes;
    return 0;
}

static int add_change(void *context, struct key_node *node)
{
    static const enum store_change_kind KINDS[] = {[WRITE_PUT] = STORE_PUT,
                                                   [WRITE_DELETE] = STORE_DELETE,
                                                   [WRITE_MERGE] = STORE_PUT,
                                                   [WRITE_RANGE] = STORE_DELETE_RANGE};
    struct batch *batch = context;
    const struct write *write = CONTAINER_OF(node, struct write, node);
    struct store_change change = {.kind = KINDS[write->kind],
                                  .key_size_bytes = node->key_size_bytes,
                                  .size_bytes = write->size_bytes,
                                  .keep_mask = write->keep_mask,
                                  .new_mask = write->new_mask,
                                  .key = node->key,
                                  .bytes = write_bytes(write),
                                  .refs = write->refs};
    const int result = write->kind == WRITE_MERGE ? fold_latest(batch, write, &change) : 0;
    if (result == 0)
        batch->changes[batch->count++] = change;
    return result == -ENOENT ? 0 : result;
}

static bool is_broken(struct store *store)
{
    struct store_stats stats;
    store_read_stats(store, &stats);
    return stats.is_broken;
}

static int submit(struct write_set *set, const struct batch *batch, bool may_use_reserve,
                  uint64_t *sequence)
{
    int result = 0;
    if (batch->count)
        result = store_commit(set->store, batch->changes, batch->count, may_use_reserve, sequence);
    else
        *sequence = store_sequence(set->store);
    /* A commit that broke the store may have taken the pages, so they are not ours to discard. */
    if (result == 0 || is_broken(set->store))
        set->owns_pages = false;
    return result;
}

int write_set_commit(struct write_set *set, bool may_use_reserve, uint64_t *sequence)
{
    struct store_change small[SMALL_BATCH_COUNT];
    struct batch batch = {.set = set, .changes = small};
    if (set->count > SMALL_BATCH_COUNT)
        batch.changes = malloc(set->count * sizeof *batch.changes);
    if (!batch.changes)
        return -ENOMEM;

    int result = key_tree_walk(&set->ranges, add_change, &batch);
    if (!result)
        result = key_tree_walk(&set->points, add_change, &batch);
    if (!result)
        result = submit(set, &batch, may_use_reserve, sequence);

    for (struct folded *folded = batch.folded, *next; folded; folded = next) {
        next = folded->next;
        free(folded);
    }
    if (batch.changes != small)
        free(batch.changes);
    return result;
}
