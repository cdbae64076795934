/*
 * A transaction's private changes: the net effect on each key, and the ranges it deleted.
 *
 * A write set says how to get from whatever lies underneath to what its transaction sees. It holds
 * no ref but those of its own pages (T2), so it can be laid over any state of the store.
 */
#ifndef TXN_DATA_WRITE_SET_H
#define TXN_DATA_WRITE_SET_H

#include "recovery/base/list.h"
#include "recovery/store.h"
#include "txn/data/key_tree.h"

typedef void write_fold(struct store_value *value, const uint8_t *operand, size_t size_bytes);

enum write_kind {
    WRITE_PUT,
    WRITE_DELETE,
    WRITE_MERGE, /* its bytes are the operand */
    WRITE_RANGE, /* its bytes are the key at which it ends */
};

struct write {
    struct key_node node;
    struct list link;
    struct write *older; /* what a rollback would bring back */
    uint32_t epoch;
    uint16_t size_bytes;
    uint16_t keep_mask; /* the slots that show through from underneath */
    uint16_t new_mask;
    uint8_t kind;
    struct store_ref refs[]; /* followed by the key and the bytes */
};

struct write_set {
    struct store *store;
    write_fold *fold;
    bool owns_pages;
    struct key_tree points;
    struct key_tree ranges; /* disjoint; a point counts before a range that covers it */
    struct list writes;     /* all of them, hidden ones too, oldest first */
    uint32_t epoch;         /* of new writes */
    uint32_t mark;          /* the newest mark, or 0: writes of earlier epochs must survive */
    size_t count;
    uint64_t size_bytes; /* of keys, values and pages */
};

void write_set_init(struct write_set *set, struct store *store, write_fold *fold, bool owns_pages);

/* Leaves an empty set without marks. */
void write_set_clear(struct write_set *set);

/* Moves everything in `source` to the uninitialized `target`. */
void write_set_move(struct write_set *target, struct write_set *source);

/* ---- Changing. After -ENOMEM the set is fit only to be cleared. ---- */

/* Takes over the change's pages, also on failure. */
int write_set_apply(struct write_set *set, const struct store_change *change);
int write_set_merge(struct write_set *set, const struct store_key *key, const uint8_t *operand,
                    size_t size_bytes);

/* Drops the writes to keys that begin with `prefix`. The set has no marks. */
int write_set_forget(struct write_set *set, const struct store_key *prefix);

/*
 * Copies the writes to keys that begin with `prefix` into a set that owns no pages, or on
 * failure copies nothing. Raises `*epoch` to that of the newest.
 */
int write_set_copy(struct write_set *target, const struct write_set *source,
                   const struct store_key *prefix, uint32_t *epoch);

/* ---- Marks, which count up from 1 ---- */

uint32_t write_set_mark(struct write_set *set);

/* Undoes what was written since `mark`, which becomes the newest. */
void write_set_roll_back(struct write_set *set, uint32_t mark);

/* Gives up `mark` and all later ones. `previous` is the mark before it, or 0. */
void write_set_release(struct write_set *set, uint32_t mark, uint32_t previous);

/* ---- Reading ---- */

/* The put, delete or merge nearest to `key`, or NULL. */
const struct write *write_set_find(const struct write_set *set, enum key_bound bound,
                                   const struct store_key *key);

/* The range that covers `key`, or NULL. */
const struct write *write_set_find_range(const struct write_set *set, const struct store_key *key);

/* Moves `key` to the first point or start of a range at or after it. */
bool write_set_seek(const struct write_set *set, struct store_key *key);
bool write_set_touches(const struct write_set *set, const struct store_key *prefix);

void write_read_key(const struct write *write, struct store_key *key);
void write_read_end(const struct write *range, struct store_key *end);

static inline const uint8_t *write_bytes(const struct write *write)
{
    return write->node.key + write->node.key_size_bytes;
}

/*
 * Lays a point over the `value` underneath, which `exists` or not, and says whether the key exists
 * then. `value` may be NULL.
 */
bool write_set_overlay(const struct write_set *set, const struct write *write, bool exists,
                       struct store_value *value);

/* Applies the set to the store as one batch. Unless that fails cleanly it owns no pages after. */
int write_set_commit(struct write_set *set, bool may_use_reserve, uint64_t *sequence);

#endif
