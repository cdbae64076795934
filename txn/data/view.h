/*
 * What a transaction reads: its own write set, over layers of other transactions' writes, over a
 * state of the store in which a few prefixes may be pinned to older states.
 */
#ifndef TXN_DATA_VIEW_H
#define TXN_DATA_VIEW_H

#include "txn/data/write_set.h"

/* Another transaction's writes, shared by the views that show them. */
struct layer {
    struct write_set writes;         /* owns no pages */
    struct store_snapshot *snapshot; /* keeps them, if they are committed */
    uint64_t order;                  /* higher lies on top */
    size_t references;
};

struct pin {
    struct store_key prefix;
    struct store_snapshot *snapshot;
    uint64_t tick; /* when that was taken */
};

/* With only `store` set, it shows the latest commit. */
struct view {
    struct store *store;
    struct store_snapshot *snapshot;
    struct pin *pins;
    size_t pin_count;
    struct layer **layers;
    size_t layer_count;
};

/* An empty layer with one reference, or NULL. */
struct layer *layer_create(struct store *store, write_fold *fold, uint64_t order);
void layer_release(struct layer *layer);

/* Releases the snapshot, pins and layers. */
void view_clear(struct view *view);

/* These retain what they are given. Of two pins on a prefix the first counts. */
int view_add_pin(struct view *view, const struct pin *pin);
int view_add_layer(struct view *view, struct layer *layer);

void view_remove_layer(struct view *view, struct layer *layer);
bool view_has_layer(const struct view *view, const struct layer *layer);
const struct pin *view_find_pin(const struct view *view, const struct store_key *key);

/* As txn_get and txn_seek. `own` may be NULL. */
int view_get(const struct view *view, const struct write_set *own, const struct store_key *key,
             struct store_value *value);
int view_seek(const struct view *view, const struct write_set *own, const struct store_key *prefix,
              struct store_key *key, struct store_value *value);

#endif
