/* Dropping some of a transaction's changes. docs/review.md gives the rules. */
#ifndef FS_REVIEW_REVERT_H
#define FS_REVIEW_REVERT_H

#include "fs/tree/tree.h"

/*
 * Drops the changes at and under `path`, as one operation (see tree.h) of `tree->txn`. The path
 * counts from the root ("." or "" for the root itself) and has no "." or ".." in it. Symbolic
 * links are not followed. A path without changes is no error.
 *
 * It refuses, with the reason in `message` and nothing changed, a path that neither the last
 * commit nor the transaction has (-ENOENT), and one that cannot go back alone (-EBUSY). After any
 * other result `message` is empty.
 *
 * A file that the transaction made becomes an orphan; one that it removed ceases to be one.
 * Writes may be forgotten rather than undone, so txn_seek_written does not show all that changed.
 */
int revert_path(struct tree *tree, const char *path, char *message, size_t message_bytes);

#endif
