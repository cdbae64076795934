/* Finding the keys in which two views of the tree differ, and making one view like the other. */
#ifndef FS_REVIEW_COMPARE_H
#define FS_REVIEW_COMPARE_H

#include "fs/tree/tree.h"

/* A key that differs. A view that lacks it has NULL. */
struct difference {
    const struct store_key *key;
    const struct store_value *ours;
    const struct store_value *theirs;
};

/*
 * Visits, in order, each key under `prefix` that differs. `visit` may write to that key. Stops at
 * the first result other than 0, and returns it.
 */
int compare_each(const struct tree *ours, const struct tree *theirs, const struct store_key *prefix,
                 int (*visit)(void *context, const struct difference *difference), void *context);

/* 1 if any key under `prefix` differs, 0 if none does. */
int compare_any(const struct tree *ours, const struct tree *theirs, const struct store_key *prefix);

/* Writes their keys under `prefix` over ours. Pages that differ are copied; the rest are kept. */
int compare_adopt(struct tree *ours, const struct tree *theirs, const struct store_key *prefix);

/* Gives a directory the access and modification times of `wanted`, unless it has them. */
int compare_adopt_times(struct tree *ours, const struct inode *wanted);

/* Writes the times of a directory that has been removed, and so has no subdirectories. */
int compare_revive_times(struct tree *ours, const struct inode *wanted);

static inline bool compare_is_same_time(struct timespec left, struct timespec right)
{
    return left.tv_sec == right.tv_sec && left.tv_nsec == right.tv_nsec;
}

#endif
