/* Random system calls, each of which can be made in several directory trees. */
#ifndef TESTS_SUPPORT_STRESS_MOVES_H
#define TESTS_SUPPORT_STRESS_MOVES_H

#include "tests/support/dice.h"
#include "tests/support/stress/crowd.h"

#include <sys/stat.h>

enum {
    SIDE_SLOTS = 4,
    MOVE_PATH_BYTES = 6, /* three letters deep */
    MOVE_TEXT_BYTES = 160
};

/* One tree, and what is open in it. */
struct side {
    char root[CROWD_PATH_BYTES];
    int files[SIDE_SLOTS]; /* -1: none */
    uint8_t *mappings[SIDE_SLOTS];
};

struct move {
    uint32_t kind;
    uint32_t slot;
    char path[MOVE_PATH_BYTES];
    char other[MOVE_PATH_BYTES];
    struct dice dice;           /* for the other arguments */
    char text[MOVE_TEXT_BYTES]; /* the call and its arguments */
    int64_t result;             /* a negative errno, a count, or a digest of what was read */
};

/* Choosing looks at the tree, so choose on the host, where that warms no cache under test. */
void moves_choose(const struct side *side, struct dice *dice, struct move *move);
void moves_make(struct side *side, struct move *move);
void moves_close_all(struct side *side);

/* Digests of what any filesystem must agree on. Each is a negative errno on failure. */
int64_t moves_digest_status(const struct stat *status);
int64_t moves_digest_xattrs(const char *path);
int64_t moves_digest_content(const char *path);
int64_t moves_digest_listing(const char *path);

#endif
