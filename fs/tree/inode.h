/* Inodes: their attributes, their numbers, and their removal. Callers hold the locks. */
#ifndef FS_TREE_INODE_H
#define FS_TREE_INODE_H

#include "fs/tree/tree.h"

/* -ENOENT if there is none. */
int inode_read(const struct tree *tree, uint64_t number, struct inode *inode);

/* As inode_read, but leaves out a directory's times and subdirectories. */
int inode_read_locked_part(const struct tree *tree, uint64_t number, struct inode *inode);

/* Writes the locked part. An inode without links is thereby listed as an orphan. */
int inode_write(struct tree *tree, const struct inode *inode);

/* Writes both parts of a new inode. */
int inode_create(struct tree *tree, const struct inode *inode);

/* Sets the change time and writes the inode. */
int inode_write_changed(struct tree *tree, struct inode *inode);

/* Merges a change into a directory's times. */
int inode_merge_times(struct tree *tree, uint64_t directory, const struct directory_times *change);

/* Removes all of an inode that has no links, in the transaction. */
int inode_purge(struct tree *tree, uint64_t number);

/* Gives an empty store its root directory. Does nothing to any other. */
int inode_create_root(struct store *store, uint32_t user, uint32_t group);

/* Hands out numbers that no inode of this image ever had. All zeros is a fresh allocator. */
struct inode_numbers {
    uint64_t next;
    uint64_t ceiling;
};

int inode_allocate(struct inode_numbers *numbers, struct store *store, uint64_t *number);

#endif
