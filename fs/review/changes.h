/* The list of what a transaction has changed. */
#ifndef FS_REVIEW_CHANGES_H
#define FS_REVIEW_CHANGES_H

#include "fs/tree/tree.h"

/*
 * Prints a header, then a tab-separated row for each name that `tree->txn` has changed:
 *
 *   change   added, deleted, renamed or modified
 *   type     file, directory, symlink or special
 *   differs  any of content,mode,owner,xattrs,times; or "-"
 *   old new  the path in the last commit and in the transaction, escaped; empty where it has none
 *
 * What merely moves with a renamed directory has no row. A file's other hard links have rows only
 * where the transaction's user could learn their names; if that leaves the file without any, it
 * gets one with both paths empty. Takes no locks, and reads only the inodes that were written.
 */
int changes_print(const struct tree *tree, FILE *out);

#endif
