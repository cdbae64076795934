/*
 * A store driven in step with a model of it. Keys are numbered. The model keeps a hash of each
 * value, and a digest of the whole after every commit, so that a recovered store can be compared
 * with any point in its history. One thread at a time may drive it; any may read the history.
 */
#ifndef TESTS_SUPPORT_STORE_MODEL_H
#define TESTS_SUPPORT_STORE_MODEL_H

#include "recovery/check.h"
#include "tests/support/sim_disk.h"

#include <stdatomic.h>

/* cmocka.h needs these first. */
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

enum {
    MODEL_HISTORY = 1 << 16, /* the most recent commits that are remembered */
    MODEL_NAMES = 6,
};

struct model_entry {
    uint64_t bytes_hash; /* 0: the key is absent */
    uint64_t page_hashes[STORE_VALUE_PAGES];
};

struct model_step;

struct store_model {
    struct sim_disk *disk;
    struct store *store;
    struct store_options options;
    struct dice dice;
    uint32_t key_count;
    struct model_entry *entries;
    uint64_t tree_digest;
    uint64_t named_digests[MODEL_NAMES]; /* of the tree; snapshots are named "a", "b" and so on */
    bool has_name[MODEL_NAMES];

    uint64_t *history;
    _Atomic uint64_t attempted; /* the highest commit that the disk may hold */
    _Atomic uint64_t returned;  /* the highest that must survive a kill */
    _Atomic uint64_t synced;    /* the highest that must survive a power cut */

    struct model_step *steps; /* the batch being put together */
    size_t step_count;
    size_t step_capacity;
};

/* Formats a new simulated disk and opens it. */
struct store_model *model_new(const struct store_options *options, uint64_t disk_bytes,
                              uint32_t key_count, uint64_t stream);

/* Closes the store if it is open, and frees everything. */
void model_free(struct store_model *model);

/* Carries on with `disk` in place of the present one, as after a crash. Nothing may be unsynced. */
void model_restart(struct store_model *model, struct sim_disk *disk);

/* Keys ascend with their numbers, and vary in length up to the limit. */
void model_key(uint32_t number, struct store_key *key);

/* Add to the batch. A put writes its pages now, which may fail. */
int model_put(struct store_model *model, uint32_t number, size_t size_bytes, uint16_t keep_mask,
              uint16_t new_mask);
void model_delete(struct store_model *model, uint32_t number);
void model_delete_range(struct store_model *model, uint32_t first, uint32_t end);

/* Adds a change of any kind. One put in `page_rarity` has pages; none if that is 0. */
int model_add_random(struct store_model *model, uint32_t page_rarity);

/* Each empties the batch. The model follows only if the store succeeds. */
int model_commit(struct store_model *model, bool may_use_reserve);
void model_abandon(struct store_model *model);

int model_sync(struct store_model *model);

/* Creates the snapshot with this index, or deletes it if it exists. */
int model_toggle_named(struct store_model *model, unsigned index);

/* 0 if the key reads as the model has it, 1 if it reads otherwise, or the store's error. */
int model_compare_key(const struct store_model *model, struct store *store, uint32_t number);

/* Reads every key and page of one tree. */
int model_read_digest(struct store *store, const struct store_snapshot *snapshot, uint64_t *digest);

/*
 * NULL if the store, named snapshots included, is as the model was at some commit from `oldest`
 * on, and the checker finds nothing. Otherwise what is wrong.
 */
const char *model_judge(const struct store_model *model, struct store *store, uint64_t oldest);

/* Fails the test unless the model's own store is as the model is now. */
void model_verify(const struct store_model *model);

struct store_stats model_stats(const struct store_model *model);

#endif
