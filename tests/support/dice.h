/* Seeded random numbers for the store's tests, and the two variables that steer them. */
#ifndef TESTS_SUPPORT_DICE_H
#define TESTS_SUPPORT_DICE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct dice {
    uint64_t state;
};

/* From TXNFS_SEED, which is printed the first time so that any failure can be repeated. */
struct dice dice_from_environment(uint64_t stream);
bool dice_is_soak(void);

uint64_t dice_next(struct dice *dice);
uint32_t dice_below(struct dice *dice, uint64_t limit);
bool dice_one_in(struct dice *dice, uint32_t count);
void dice_fill(struct dice *dice, uint8_t *bytes, size_t size_bytes);

#endif
