/* Looking into an image without changing it. */
#ifndef RECOVERY_CHECK_H
#define RECOVERY_CHECK_H

#include "recovery/store.h"

#include <stdio.h>

struct store_problem {
    const char *message;
    const char *snapshot; /* the named snapshot that it hits, or NULL for the current tree */
    /* The keys it hits, `first` to `last` inclusive. NULL: it hits no key. Empty: no bound. */
    const struct store_key *first;
    const struct store_key *last;
};

struct store_check_observer {
    void (*problem)(void *context, const struct store_problem *problem);
    void (*progress)(void *context, uint64_t done_pages, uint64_t total_pages); /* may be NULL */
    void *context;
};

struct store_check_result {
    uint64_t problems;
    uint64_t used_pages;
    uint64_t leaked_pages;
};

/*
 * Verifies the superblocks, every checksum, the order of the tree and of each named snapshot, and
 * that each page is used once or free. Nothing may change the store meanwhile. Returns 0 when the
 * check ran to its end, whatever it found. The observer may read the store.
 */
int store_check(struct store *store, const struct store_check_observer *observer,
                struct store_check_result *result);

/*
 * As a read-only store_open, but where that would refuse a truncated image or a damaged log, this
 * opens the newest state it can reach and says in `recovery->message` what may be missing.
 */
int store_open_for_salvage(struct device *device, struct store **store,
                           struct store_recovery *recovery);

/*
 * Prints the superblocks, the checkpoint, each log record, and what recovery would redo and
 * discard. `put_key` prints a key in the caller's terms; NULL prints hexadecimal.
 */
int store_print_log(struct device *device, FILE *out,
                    void (*put_key)(FILE *out, const struct store_key *key),
                    char message[STORE_MESSAGE_BYTES]);

#endif
