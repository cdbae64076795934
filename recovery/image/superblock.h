/* The superblock: the root of a checkpoint, kept twice so that either copy may be lost (S4). */
#ifndef RECOVERY_IMAGE_SUPERBLOCK_H
#define RECOVERY_IMAGE_SUPERBLOCK_H

#include "recovery/image/layout.h"

/* Where the free-space map's directory is. */
struct map_root {
    uint64_t group_count; /* groups past these are wholly free */
    uint64_t checksum;
    uint32_t slot;
};

struct superblock {
    uint64_t salt;       /* random at format, so that no user's bytes can pass for a log record */
    uint64_t generation; /* counts checkpoints */
    uint64_t epoch;      /* counts openings for writing */
    bool is_clean;       /* no log record follows */
    uint64_t page_count;
    uint64_t log_pages;
    uint64_t log_start; /* a log position: it counts bytes and never wraps */
    uint64_t log_chain; /* the checksum of the record before that */
    uint64_t sequence;
    uint64_t named_sequence; /* of the newest named snapshot, or 0 */
    struct pointer root;
    struct pointer catalog;
    struct map_root map;
};

enum superblock_state {
    SUPERBLOCK_VALID,
    SUPERBLOCK_FOREIGN, /* no magic number */
    SUPERBLOCK_DAMAGED,
    SUPERBLOCK_UNREADABLE,
    SUPERBLOCK_NEWER, /* intact, in a later format */
};

struct superblock_pair {
    struct superblock copies[SUPERBLOCK_COPIES];
    enum superblock_state states[SUPERBLOCK_COPIES];
    unsigned newest;
};

/* What page 0 begins with while a format is under way. */
extern const char superblock_format_mark[27];

void superblock_encode(const struct superblock *superblock, uint8_t bytes[STORE_PAGE_BYTES]);
int superblock_write(struct device *device, unsigned copy, const struct superblock *superblock);

/* Reads both copies and picks one. Fails as store_open does, and says why in `message`. */
int superblock_read_pair(struct device *device, struct superblock_pair *pair,
                         char message[STORE_MESSAGE_BYTES]);

/* Fills a message and returns `error`. */
__attribute__((format(printf, 3, 4))) int image_explain(char message[STORE_MESSAGE_BYTES],
                                                        int error, const char *format, ...);

#endif
