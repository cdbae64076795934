/* What a transaction has done to each inode, measured against the last commit. Takes no locks. */
#ifndef FS_REVIEW_DELTA_H
#define FS_REVIEW_DELTA_H

#include "fs/tree/path.h"

enum delta_fate {
    DELTA_KEPT,
    DELTA_REMOVED,
    DELTA_ADDED,
    DELTA_FATES
};

struct delta_link {
    struct link place;
    enum delta_fate fate;
    bool is_chosen; /* the caller's own; false at first */
};

/* A version in which the inode is absent is all zeros but for its number. */
struct delta {
    struct inode old;
    struct inode new;
    struct delta_link *links; /* of both versions; the caller frees them */
    size_t link_count;
    size_t fate_counts[DELTA_FATES];
};

/*
 * Reads the first inode above `after` whose file item the transaction has written, and which has
 * a name in either version. -ENOENT if there is none.
 */
int delta_next(const struct tree *tree, uint64_t after, struct delta *delta);

/* Whether the transaction has written any key that begins with `prefix`. */
bool delta_has_written(const struct tree *tree, const struct store_key *prefix);

/* The path of a name in the given view, unescaped. The caller frees it. NULL: out of memory. */
char *delta_path(const struct tree *view, const struct link *place);

#endif
