/*
 * A node is an inode as the kernel knows it. One inode may have several: each view gets its own
 * for a regular file, and with it its own size, page cache and kernel locks. Directories and other
 * kinds have one node in the main tree, which answers each caller from the caller's own view.
 */
#ifndef FS_KERNEL_NODE_H
#define FS_KERNEL_NODE_H

#include "fs/view.h"

enum node_role {
    NODE_MAIN,     /* in the main tree; `view` is set only on a directory that it has made */
    NODE_PRIVATE,  /* answers from `view`, whoever asks */
    NODE_PEEK_NEW, /* as NODE_PRIVATE, but read-only and without locks */
    NODE_PEEK_OLD, /* the last commit, read-only, for whoever may enter `view` */
};

struct node {
    struct table_link by_id;
    struct table_link by_inode;
    struct list link; /* in its view's nodes; without a view, maybe in leases.shared_nodes */
    struct view *view;
    uint64_t id;
    uint64_t inode;
    uint64_t lookups; /* the kernel's references */
    uint32_t pins;    /* ours, each handle among them */
    uint32_t handles;
    uint32_t writable_handles;
    uint16_t type; /* the S_IFMT bits */
    uint8_t role;
    uint8_t freezes;          /* commits that are replacing its cached pages; see publish.h */
    bool is_sealed : 1;       /* while frozen: its pages are gone, and none may be read in */
    bool is_retired : 1;      /* no lookup leads to it any more */
    bool is_condemned : 1;    /* its inode has been an orphan for a while; see upkeep.h */
    bool has_other_users : 1; /* looked up by any thread but its view's owner */
    bool has_attribute_lease : 1;
    bool has_pages : 1; /* the kernel may have cached some of its content */
};

struct nodes {
    struct table by_id;
    struct table by_inode;
    uint64_t last_id;
    struct node *root;
};

int nodes_init(struct fs *fs);
void nodes_destroy(struct fs *fs);

struct node *node_find(const struct fs *fs, uint64_t id);

/* The inode's nodes, one after another. */
struct node *node_first(const struct fs *fs, uint64_t inode);
struct node *node_next(const struct node *node);

/* The node to which lookups of this inode lead in the main tree, or NULL. */
struct node *node_find_main(const struct fs *fs, uint64_t inode);

/* Finds or makes the node, and pins it. `view` is ignored for NODE_MAIN. */
int node_get(struct fs *fs, const struct inode *inode, enum node_role role, struct view *view,
             struct node **node);

void node_set_view(struct node *node, struct view *view);
void node_unpin(struct fs *fs, struct node *node); /* may be NULL */
void node_forget(struct fs *fs, struct node *node, uint64_t lookups);

bool node_is_directory(const struct node *node);
bool node_is_regular(const struct node *node);

/* Whether what it shows is the last commit, so that a commit makes its caches stale. */
bool node_shows_latest(const struct node *node);

#endif
