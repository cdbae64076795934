/*
 * Changes to directories. Each takes its own locks (see tree.h): the directory's attributes
 * shared, its listing with intent, the name exclusively, and each inode whose links change.
 */
#ifndef FS_TREE_NAMES_H
#define FS_TREE_NAMES_H

#include "fs/tree/inode.h"
#include "fs/tree/path.h"

/*
 * Makes an inode from the mode, user, group and device in `inode`, and completes it.
 * `target` is a symbolic link's content, else NULL.
 */
int names_create(struct tree *tree, struct inode_numbers *numbers, const struct link *place,
                 const char *target, struct inode *inode);

/* Gives the inode numbered `inode->number` one more name, and completes `inode`. */
int names_link(struct tree *tree, const struct link *place, struct inode *inode);

/* `removed` is the inode that lost the name. Without links, it is now an orphan. */
int names_remove(struct tree *tree, const struct link *place, bool is_directory,
                 struct inode *removed);

/* `flags` as for renameat2. `other` is the inode that stood at `to`, with number 0 for none. */
int names_rename(struct tree *tree, const struct link *from, const struct link *to, uint32_t flags,
                 struct inode *moved, struct inode *other);

#endif
