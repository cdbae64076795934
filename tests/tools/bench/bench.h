/* What the benchmark's programs share. Any failure ends the program, so no figure hides one. */
#ifndef TESTS_TOOLS_BENCH_BENCH_H
#define TESTS_TOOLS_BENCH_BENCH_H

#include <err.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum {
    BENCH_FILE_BYTES = 100,
    BENCH_PATH_BYTES = 48,
    /* A store has this many directories whatever its size, so a path always costs the same. */
    BENCH_DIRECTORIES = 1000,
};

static inline uint64_t bench_now_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

static inline int bench_need(int64_t result, const char *what)
{
    if (result < 0)
        err(EXIT_FAILURE, "%s", what);
    return (int)result;
}

static inline uint32_t bench_count(const char *text)
{
    char *end = NULL;
    const unsigned long count = strtoul(text, &end, 10);
    if (*end || count == 0 || count > UINT32_MAX)
        errx(2, "'%s' is not a count", text);
    return (uint32_t)count;
}

static inline void bench_store_path(char path[BENCH_PATH_BYTES], uint32_t directory, uint32_t file)
{
    snprintf(path, BENCH_PATH_BYTES, "d%03" PRIu32 "/f%" PRIu32, directory, file);
}

/* Writes the number, padded to the size of a file, at its start. False leaves errno set. */
static inline bool bench_put(int file, int64_t number)
{
    char text[BENCH_FILE_BYTES + 1];
    snprintf(text, sizeof text, "%*" PRId64 "\n", BENCH_FILE_BYTES - 1, number);
    return pwrite(file, text, BENCH_FILE_BYTES, 0) == BENCH_FILE_BYTES;
}

static inline void bench_write_file(const char *path, int flags, int64_t number)
{
    const int file = bench_need(open(path, O_WRONLY | flags, 0644), path);
    if (!bench_put(file, number) || close(file) < 0)
        err(EXIT_FAILURE, "%s", path);
}

#endif
