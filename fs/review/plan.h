/* Choosing what a revert undoes. Nothing here writes. */
#ifndef FS_REVIEW_PLAN_H
#define FS_REVIEW_PLAN_H

#include "fs/review/delta.h"

struct plan_inode {
    struct delta delta; /* a chosen link goes back: it returns if removed, and goes if added */
    bool is_chosen;     /* its content and attributes go back */
};

struct plan {
    struct tree *tree;
    struct tree committed;
    struct plan_inode *inodes; /* all that the transaction has written, by number */
    size_t count;
    char *message;
    size_t message_bytes;
};

/* Fills `inodes`, and locks the directories on which the result's soundness rests. Results and
 * `message` as for revert_path. The plan needs freeing even after a failure. */
int plan_make(struct plan *plan, const char *path);
void plan_free(struct plan *plan);

struct plan_inode *plan_find(const struct plan *plan, uint64_t number);

#endif
