/* What committed transactions read and wrote, and whether one serial order explains it all. */
#ifndef TESTS_SUPPORT_TXN_LEDGER_H
#define TESTS_SUPPORT_TXN_LEDGER_H

#include <stdbool.h>
#include <stdint.h>

enum {
    LEDGER_KEY_COUNT = 7,
    LEDGER_MAX_EVENTS = 40,
    LEDGER_MAX_RECORDS = 96,
};

/* Every key starts with the value 0. */
struct ledger_event {
    bool is_write;
    uint32_t key;
    uint32_t value;
};

struct ledger_record {
    uint64_t order;   /* its place in the serial order that the protocol promises */
    bool is_snapshot; /* it has no such place, and saw the first `seen_count` records */
    uint32_t seen_count;
    struct ledger_event events[LEDGER_MAX_EVENTS];
    uint32_t event_count;
};

/* In the order of the commits. */
struct ledger {
    struct ledger_record records[LEDGER_MAX_RECORDS];
    uint32_t count;
};

/*
 * Runs the records one by one in their order, asserts that every read gives what it gave, and
 * leaves the final values. Says whether the snapshots fit into some serial order as well.
 */
bool ledger_replay(const struct ledger *ledger, uint32_t values[LEDGER_KEY_COUNT]);

#endif
