/*
 * Power cuts. At every write, growth and flush of a model's disk, each kind of cut is applied to a
 * copy, and the copy is recovered and judged. Some recoveries are cut in turn, some have also lost
 * a superblock, and some go on to commit and crash again.
 */
#ifndef TESTS_SUPPORT_STORE_CUTS_H
#define TESTS_SUPPORT_STORE_CUTS_H

#include "tests/support/store_model.h"

struct store_cuts {
    struct store_model *model;
    struct dice dice;
    pthread_mutex_t lock;
    uint32_t nesting_rarity; /* one recovery in this many is itself cut at every step */
    bool is_closed;          /* the image must now be clean */

    const char *fault; /* the first thing that went wrong; nothing is examined after it */
    char message[STORE_MESSAGE_BYTES];
    uint64_t states;
    uint64_t states_in_recovery;
    uint64_t states_with_redo;
    uint64_t states_with_discards;
};

/* Starts watching the model's disk. */
void cuts_begin(struct store_cuts *cuts, struct store_model *model, uint64_t stream);

/* The disk's observer, whose context is the cuts. Call it also when a promise was just made. */
void cuts_observe(void *context, enum sim_call call);

#endif
