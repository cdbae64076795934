/* A counter, hashed: any state is a good one, so streams can be told apart by adding. */
#include "tests/support/dice.h"

#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

struct dice dice_from_environment(uint64_t stream)
{
    static atomic_flag has_printed = ATOMIC_FLAG_INIT;
    const char *text = getenv("TXNFS_SEED");
    const uint64_t seed = text && text[0] ? strtoull(text, NULL, 0) : 1;
    if (!atomic_flag_test_and_set(&has_printed))
        (void)fprintf(stderr, "TXNFS_SEED=%" PRIu64 "\n", seed);
    return (struct dice){XXH3_64bits_withSeed(&stream, sizeof stream, seed)};
}

bool dice_is_soak(void)
{
    const char *text = getenv("TXNFS_SOAK");
    return text && strcmp(text, "1") == 0;
}

uint64_t dice_next(struct dice *dice)
{
    dice->state++;
    return XXH3_64bits(&dice->state, sizeof dice->state);
}

uint32_t dice_below(struct dice *dice, uint64_t limit)
{
    return (uint32_t)(dice_next(dice) % limit);
}

bool dice_one_in(struct dice *dice, uint32_t count)
{
    return dice_below(dice, count) == 0;
}

void dice_fill(struct dice *dice, uint8_t *bytes, size_t size_bytes)
{
    const uint64_t step = dice_next(dice) | 1;
    uint64_t word = dice_next(dice);
    size_t done = 0;
    for (; done + sizeof word <= size_bytes; done += sizeof word, word += step)
        memcpy(bytes + done, &word, sizeof word);
    memcpy(bytes + done, &word, size_bytes - done);
}
