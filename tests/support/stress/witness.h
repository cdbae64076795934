/*
 * Judges a concurrent run by what its clients saw, and by nothing that the daemon says.
 *
 * The store is a set of facts: a record in a log, a name in a directory. A fact is made at most
 * once and ended at most once, so seeing it, or missing it, orders the reader against its writers.
 */
#ifndef TESTS_SUPPORT_STRESS_WITNESS_H
#define TESTS_SUPPORT_STRESS_WITNESS_H

#include <stdbool.h>
#include <stdint.h>

enum {
    WITNESS_MAX_ACTORS = 1024,
    WITNESS_MAX_FACTS = 4096,
    WITNESS_MAX_EVENTS = 24, /* of one actor */
    WITNESS_MAX_SEEN = 256   /* facts in one survey */
};

enum event_kind {
    EVENT_MADE,
    EVENT_ENDED,
    EVENT_SAW,
    EVENT_MISSED,
    EVENT_SURVEYED /* saw these facts, and missed the others of their place */
};

struct event {
    enum event_kind kind;
    uint32_t subject; /* a fact, or the place of a survey */
    bool is_ordered;  /* the survey shows the order in which its facts were made */
    uint32_t seen_count;
    uint32_t seen[WITNESS_MAX_SEEN];
};

/* A transaction, or a system call outside any. Times are values of crowd_tick. */
struct actor {
    const char *kind;
    bool has_committed;
    bool is_outside_read; /* it sees the last commit, so it also says when commits took effect */
    uint64_t began;
    uint64_t committing;
    uint64_t ended;
    uint32_t event_count;
    struct event events[WITNESS_MAX_EVENTS];
};

struct testimony {
    _Atomic uint32_t actor_count;
    _Atomic uint32_t fact_count;
    uint32_t places[WITNESS_MAX_FACTS]; /* of each fact */
    struct actor actors[WITNESS_MAX_ACTORS];
};

/*
 * Reports through crowd_fault a read of what no commit wrote, a dependency cycle, and a commit that
 * did not appear at one instant. Outside reads count towards cycles only where the protocol's
 * serial order is that of the commits.
 */
void witness_judge(const struct testimony *testimony, bool commits_in_serial_order);

#endif
