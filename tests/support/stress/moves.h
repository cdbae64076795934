/* Random system calls, made so that the same dice give the same call in any directory tree. */
#ifndef TESTS_SUPPORT_STRESS_MOVES_H
#define TESTS_SUPPORT_STRESS_MOVES_H

#include "tests/support/dice.h"
#include "tests/support/stress/crowd.h"

#include <sys/stat.h>

enum {
    SIDE_SLOTS = 4,
    MOVE_TEXT_BYTES = 160
};

/* One tree, and what is open in it. */
struct side {
    char root[CROWD_PATH_BYTES];
    int files[SIDE_SLOTS]; /* -1: none */
    uint8_t *mappings[SIDE_SLOTS];
};

struct move {
    char text[MOVE_TEXT_BYTES]; /* the call and its arguments */
    int64_t result;             /* a negative errno, a count, or a digest of what was read */
};

void moves_make(struct side *side, struct dice dice, struct move *move);
void moves_close_all(struct side *side);

/* Digests of what any filesystem must agree on. Each is a negative errno on failure. */
int64_t moves_digest_status(const struct stat *status);
int64_t moves_digest_xattrs(const char *path);
int64_t moves_digest_content(const char *path);
int64_t moves_digest_listing(const char *path);

#endif
