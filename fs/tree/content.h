/*
 * The bytes of a file or symbolic link. Callers hold the inode's lock, and write the inode back
 * after a change. Whatever is stored beyond the end of a file is zeros, so growing it is free.
 */
#ifndef FS_TREE_CONTENT_H
#define FS_TREE_CONTENT_H

#include "fs/tree/tree.h"

/* Reads exactly `size_bytes`; holes and what lies past the end read as zeros. */
int content_read(const struct tree *tree, uint64_t inode, uint64_t offset_bytes, void *bytes,
                 size_t size_bytes);

int content_write(struct tree *tree, struct inode *inode, uint64_t offset_bytes, const void *bytes,
                  size_t size_bytes);
int content_resize(struct tree *tree, struct inode *inode, uint64_t size_bytes);

/* Makes a hole, and leaves the size alone. */
int content_punch(struct tree *tree, struct inode *inode, uint64_t offset_bytes,
                  uint64_t size_bytes);

/* SEEK_DATA and SEEK_HOLE: moves `*offset_bytes` on, or says -ENXIO. */
int content_find(const struct tree *tree, const struct inode *inode, bool wants_data,
                 uint64_t *offset_bytes);

#endif
