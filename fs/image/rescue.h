/*
 * Names in a damaged tree. Each name is stored twice, as the directory's entry and as the inode's
 * link back, so where one lies on a lost page the other can stand in for it.
 */
#ifndef FS_IMAGE_RESCUE_H
#define FS_IMAGE_RESCUE_H

#include "fs/tree/path.h"
#include "recovery/base/table.h"

struct rescued_name {
    struct table_link link;
    uint64_t inode;
    struct link place;
};

/* Ready once `tree` is set and the rest is zeros. Its memory follows the amount of damage. */
struct rescue {
    struct tree tree; /* without a transaction */
    bool is_loaded;
    struct table lost_links;   /* by inode */
    struct table lost_entries; /* by directory */
};

/* Scans the whole tree, unless it has already. */
int rescue_load(struct rescue *rescue);
void rescue_free(struct rescue *rescue);

/* Finds one of the inode's names. Loads on meeting damage. */
bool rescue_find_name(struct rescue *rescue, uint64_t inode, struct link *place);

/* The directory's next name whose entry is lost (the first for NULL), or NULL. Needs loading. */
const struct rescued_name *rescue_next_entry(const struct rescue *rescue, uint64_t directory,
                                             const struct rescued_name *after);

/* Prints the inode's path, escaped, and then `name` if there is one. The nearest directory whose
 * name is unknown stands as "#NUMBER". */
void rescue_put_path(struct rescue *rescue, uint64_t inode, const char *name, FILE *out);

/* A walk in key order that goes on past damage. Ready with `key` as the place to start. */
struct scan {
    struct store_key key;
    struct store_value value;
    struct schema_key parsed;
    bool has_started;
    bool has_skipped; /* damage lay just before this key, or before the end */
};

/* False at the end. */
bool rescue_scan(const struct tree *tree, struct scan *scan);

#endif
