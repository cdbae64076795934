/* The seed, the random numbers and the rounds of the property tests on schedules and logs. */
#ifndef TESTS_UNIT_SCHEDULE_SAMPLING_H
#define TESTS_UNIT_SCHEDULE_SAMPLING_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdlib.h>
#include <string.h>

static inline long sampling_seed(void)
{
    const char *seed = getenv("TXNFS_SEED");
    return seed ? strtol(seed, NULL, 0) : 1;
}

/* Seeds the generator, and returns how many rounds to run. */
static inline int sampling_start(int quick_rounds)
{
    const char *soak = getenv("TXNFS_SOAK");
    srand48(sampling_seed());
    return soak && strcmp(soak, "1") == 0 ? quick_rounds * 100 : quick_rounds;
}

static inline int pick(int count)
{
    return (int)(lrand48() % count);
}

#define SAMPLING_CHECK(condition, text) ((condition) ? (void)0 : sampling_fail(#condition, text))

static inline _Noreturn void sampling_fail(const char *condition, const char *text)
{
    fail_msg("TXNFS_SEED=%ld: not %s for\n%s", sampling_seed(), condition, text);
    abort();
}

#endif
