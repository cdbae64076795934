/* Extended attributes. Callers hold the inode's lock. An absent one is -ENODATA. */
#ifndef FS_TREE_XATTR_H
#define FS_TREE_XATTR_H

#include "fs/tree/tree.h"

enum {
    XATTR_MAX_BYTES = CHUNK_BYTES
};

#define CAPABILITY_XATTR "security.capability"

/* `bytes` has room for XATTR_MAX_BYTES, or is NULL to learn only the size. */
int xattr_read(const struct tree *tree, uint64_t inode, const char *name, uint8_t *bytes,
               size_t *size_bytes);
int xattr_write(struct tree *tree, uint64_t inode, const char *name, const uint8_t *bytes,
                size_t size_bytes);
int xattr_remove(struct tree *tree, uint64_t inode, const char *name);

/* Replaces `name` with the next one in order ("" precedes all), or says -ENOENT. */
int xattr_next(const struct tree *tree, uint64_t inode, char name[NAME_MAX_BYTES + 1]);

#endif
