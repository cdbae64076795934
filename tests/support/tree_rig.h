/* A file tree on a simulated disk, driven through fs/tree/ with no mount. Failures are asserted. */
#ifndef TESTS_SUPPORT_TREE_RIG_H
#define TESTS_SUPPORT_TREE_RIG_H

#include "fs/tree/names.h"
#include "tests/support/sim_disk.h"

/* cmocka.h needs these first. */
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

enum {
    RIG_PATH_BYTES = 256
};

struct rig {
    struct sim_disk *disk;
    struct store *store;
    struct txn_manager *manager;
    struct inode_numbers numbers;
    struct tree tree;      /* of the open transaction */
    struct tree committed; /* the last commit */
    struct dice dice;
};

/* An open store that is empty; rig_open gives it a root as well. */
void rig_open_empty(struct rig *rig, uint64_t stream);
void rig_open(struct rig *rig, uint64_t stream);
void rig_close(struct rig *rig);
void rig_use_protocol(struct rig *rig, enum txn_protocol protocol);

/* Another transaction beside the rig's own. The caller frees its `txn`. */
struct tree rig_new_transaction(struct rig *rig);
void rig_begin(struct rig *rig);
void rig_commit(struct rig *rig);

/* The place that a path names, which needs only its directory to exist; and the inode, or 0. */
bool rig_place(const struct tree *tree, const char *path, struct link *place);
uint64_t rig_find(const struct tree *tree, const char *path);

/* Makes an inode of that type and mode with `size_bytes` of random content, and gives its number.
 */
uint64_t rig_create(struct rig *rig, const char *path, uint32_t mode, size_t size_bytes);

/* From so few names that operations often meet. */
void rig_random_path(struct rig *rig, char path[RIG_PATH_BYTES]);
void rig_change_at_random(struct rig *rig, uint32_t count);

/*
 * A line for each path at or under `path`, with its inode number, mode and a hash of its content
 * and extended attributes; with `is_full`, also link counts and times. The caller frees it.
 */
char *rig_describe(const struct tree *tree, const char *path, bool is_full);

/* What the checker finds, as lines of "PATH: MESSAGE". The caller frees it. */
char *rig_problems(struct store *store);
void rig_assert_sound(struct rig *rig);

#endif
