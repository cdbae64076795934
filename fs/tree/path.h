/* Reading names, and going between inodes and their paths. Nothing here takes a lock. */
#ifndef FS_TREE_PATH_H
#define FS_TREE_PATH_H

#include "fs/tree/tree.h"

/* Walks towards the root give up past this depth, which only a damaged tree reaches. */
enum {
    PATH_MAX_DEPTH = 1 << 16
};

/* A name in a directory. */
struct link {
    uint64_t directory;
    char name[NAME_MAX_BYTES + 1];
};

int path_read_entry(const struct tree *tree, uint64_t directory, const char *name,
                    struct entry *entry);

/* Moves `link->name` to the directory's next name ("" precedes all), or says -ENOENT. */
int path_next_entry(const struct tree *tree, struct link *link, struct entry *entry);

/* Moves `link` to the inode's next name (all zeros precedes all), or says -ENOENT. */
int path_next_link(const struct tree *tree, uint64_t inode, struct link *link);

/* -ENOENT for the root and for a removed directory. */
int path_parent(const struct tree *tree, uint64_t directory, uint64_t *parent);

/*
 * Prints one of the inode's paths from the root, unescaped: "." for the root itself. Where the
 * transaction has removed a name, its committed one serves; an inode with neither is "#NUMBER".
 */
void path_put(const struct tree *tree, uint64_t inode, FILE *out);

/* The path that a key or item belongs to. A listing's and a subtree's end in a slash. */
void path_put_key(const struct tree *tree, const struct store_key *key, FILE *out);

#endif
