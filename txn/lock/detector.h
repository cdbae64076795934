/* Finding cycles in the wait-for graph that the lock table implies. */
#ifndef TXN_LOCK_DETECTOR_H
#define TXN_LOCK_DETECTOR_H

#include "txn/lock/table.h"

/* All zeros is a new detector. One detector serves all owners that can meet. */
struct detector {
    uint64_t search;
};

/*
 * Looks for a shortest cycle through `start`, among owners without a rank. If there is one, each
 * owner on it waits with its request `edge` for the owner `next`, until the next search.
 */
bool detector_find_cycle(struct detector *detector, struct lock_owner *start);

#endif
