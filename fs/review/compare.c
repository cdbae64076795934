/* Two cursors walk the views side by side. Pages are read only where their checksums agree. */
#include "fs/review/compare.h"

#include "fs/tree/inode.h"
#include "recovery/key.h"

#include <errno.h>
#include <stdlib.h>

struct cursor {
    const struct tree *tree;
    bool has_ended;
    struct store_key key;
    struct store_value value;
};

static int cursor_seek(struct cursor *cursor, const struct store_key *prefix)
{
    const int result = tree_seek(cursor->tree, prefix, &cursor->key, &cursor->value);
    cursor->has_ended = result < 0;
    return result == -ENOENT ? 0 : result;
}

static int cursor_step(struct cursor *cursor, const struct store_key *prefix)
{
    cursor->has_ended = !key_advance(&cursor->key);
    return cursor->has_ended ? 0 : cursor_seek(cursor, prefix);
}

/* A page that cannot be read is like no other, so that a sound copy can replace it. */
static bool is_same_page(struct store *store, const struct store_ref *left,
                         const struct store_ref *right)
{
    if (!left->page || !right->page)
        return left->page == right->page;
    if (left->checksum != right->checksum)
        return false;
    uint8_t pages[2][STORE_PAGE_BYTES];
    return left->page == right->page || (store_read_pages(store, left, 1, pages[0]) == 0 &&
                                         store_read_pages(store, right, 1, pages[1]) == 0 &&
                                         memcmp(pages[0], pages[1], STORE_PAGE_BYTES) == 0);
}

static bool is_same_value(struct store *store, const struct store_value *left,
                          const struct store_value *right)
{
    bool is_same = left->size_bytes == right->size_bytes &&
                   memcmp(left->bytes, right->bytes, left->size_bytes) == 0;
    for (size_t slot = 0; is_same && slot < STORE_VALUE_PAGES; slot++)
        is_same = is_same_page(store, &left->refs[slot], &right->refs[slot]);
    return is_same;
}

int compare_each(const struct tree *ours, const struct tree *theirs, const struct store_key *prefix,
                 int (*visit)(void *context, const struct difference *difference), void *context)
{
    struct cursor left = {.tree = ours, .key = *prefix};
    struct cursor right = {.tree = theirs, .key = *prefix};
    int result = cursor_seek(&left, prefix);
    if (result == 0)
        result = cursor_seek(&right, prefix);
    while (result == 0 && !(left.has_ended && right.has_ended)) {
        const int order = left.has_ended    ? 1
                          : right.has_ended ? -1
                                            : key_compare(&left.key, &right.key);
        const struct difference difference = {.key = order <= 0 ? &left.key : &right.key,
                                              .ours = order <= 0 ? &left.value : NULL,
                                              .theirs = order >= 0 ? &right.value : NULL};
        if (order != 0 || !is_same_value(ours->store, &left.value, &right.value))
            result = visit(context, &difference);
        if (result == 0 && order <= 0)
            result = cursor_step(&left, prefix);
        if (result == 0 && order >= 0)
            result = cursor_step(&right, prefix);
    }
    return result;
}

static int stop(void *context, const struct difference *difference)
{
    (void)context;
    (void)difference;
    return 1;
}

int compare_any(const struct tree *ours, const struct tree *theirs, const struct store_key *prefix)
{
    return compare_each(ours, theirs, prefix, stop, NULL);
}

/* Replaces each ref with that of a new copy of its page. */
static int copy_pages(struct store *store, struct store_ref *refs, size_t count)
{
    void *bytes = malloc(count * STORE_PAGE_BYTES);
    int result = bytes ? store_read_pages(store, refs, count, bytes) : -ENOMEM;
    if (result == 0)
        result = store_write_pages(store, bytes, count, false, refs);
    free(bytes);
    return result;
}

static int adopt_key(void *context, const struct difference *difference)
{
    struct tree *tree = context;
    const struct store_value *wanted = difference->theirs;
    if (!wanted)
        return tree_delete(tree, difference->key);

    struct store_ref refs[STORE_VALUE_PAGES];
    struct store_change change = {.kind = STORE_PUT,
                                  .key = difference->key->bytes,
                                  .key_size_bytes = difference->key->size_bytes,
                                  .bytes = wanted->bytes,
                                  .size_bytes = wanted->size_bytes,
                                  .refs = refs};
    size_t count = 0;
    for (size_t slot = 0; slot < STORE_VALUE_PAGES; slot++) {
        const struct store_ref *ref = &wanted->refs[slot];
        if (!ref->page)
            continue;
        if (difference->ours && is_same_page(tree->store, &difference->ours->refs[slot], ref)) {
            change.keep_mask |= (uint16_t)(1U << slot);
        } else {
            change.new_mask |= (uint16_t)(1U << slot);
            refs[count++] = *ref;
        }
    }
    const int result = count ? copy_pages(tree->store, refs, count) : 0;
    return result < 0 ? result : txn_write(tree->txn, &change);
}

int compare_adopt(struct tree *ours, const struct tree *theirs, const struct store_key *prefix)
{
    return compare_each(ours, theirs, prefix, adopt_key, ours);
}

int compare_adopt_times(struct tree *ours, const struct inode *wanted)
{
    struct inode current;
    const int result = inode_read(ours, wanted->number, &current);
    if (result < 0 || (compare_is_same_time(current.accessed, wanted->accessed) &&
                       compare_is_same_time(current.modified, wanted->modified)))
        return result;
    const struct directory_times change = {.flags = TIMES_SETS_ACCESSED | TIMES_SETS_MODIFIED,
                                           .accessed = wanted->accessed,
                                           .modified = wanted->modified,
                                           .changed = ours->now};
    return inode_merge_times(ours, wanted->number, &change);
}

int compare_revive_times(struct tree *ours, const struct inode *wanted)
{
    const struct directory_times times = {
        .accessed = wanted->accessed, .modified = wanted->modified, .changed = ours->now};
    struct store_key key;
    uint8_t bytes[SCHEMA_TIMES_BYTES];
    schema_times(&key, wanted->number);
    schema_encode_times(&times, bytes);
    return tree_put(ours, &key, bytes, sizeof bytes);
}
