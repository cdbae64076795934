/* The latest commit as a self-checking stream, without orphans, owners and named snapshots. */
#ifndef FS_IMAGE_EXPORT_H
#define FS_IMAGE_EXPORT_H

#include "recovery/store.h"

#include <sys/types.h>

struct export;

/* Takes a snapshot, in constant time. An export needs no lock, but serves one thread at a time. */
int export_open(struct store *store, struct export **export);

/*
 * Gives the next bytes: 0 at the end, or a negative errno, which is final. The work of one call
 * is bounded, so it may give fewer than asked for before the end.
 */
ssize_t export_read(struct export *export, void *bytes, size_t size_bytes);

/* Releases the snapshot. */
void export_close(struct export *export);

#endif
