/* Filling an empty store from the stream that export.h gives. */
#ifndef FS_IMAGE_IMPORT_H
#define FS_IMAGE_IMPORT_H

#include "recovery/store.h"

#include <stdio.h>

struct import_observer {
    void (*progress)(void *context, uint64_t done_bytes, uint64_t total_bytes);
    void *context;
};

/*
 * Reads `in` to the stream's end, in many commits. -EBADMSG: the stream is malformed, of another
 * version, or cut short. If ferror(in) is set, the error is the reading's, else the store's.
 * After a failure the store is good only for closing. `observer` may be NULL.
 */
int import_stream(struct store *store, FILE *in, const struct import_observer *observer);

#endif
