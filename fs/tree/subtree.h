/*
 * Locks on whole directories, through intention locks.
 *
 * Every access still takes its own fine lock, so serializability never rests on anything here.
 * That lets intentions be taken only while somebody has asked for a subtree.
 */
#ifndef FS_TREE_SUBTREE_H
#define FS_TREE_SUBTREE_H

#include "fs/tree/tree.h"

/* Visits, from the root down, the subtree item of each directory above `item`, by every link. */
int subtree_each_above(const struct tree *tree, const struct store_key *item,
                       int (*visit)(void *context, const struct store_key *subtree), void *context);

/* The mode in which an access in `mode` announces itself. */
enum txn_mode subtree_intention(enum txn_mode mode);

/* Takes the intention locks for an access. Results as txn_access. */
int subtree_announce(struct tree *tree, const struct store_key *item, enum txn_mode mode,
                     uint32_t flags);

/* Takes the intention locks for all that anyone holds, before the first subtree is asked for. */
int subtree_announce_all(struct store *store, struct txn_manager *manager);

/* Whether the transaction holds the item, holds a subtree around it, or made it. */
bool subtree_covers(const struct tree *tree, const struct store_key *item, enum txn_mode mode);

#endif
