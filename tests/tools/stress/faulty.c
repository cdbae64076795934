/*
 * The txnfs program, linked so that one of its calls fails. TXNFS_FAULT_KIND is read, write, flush
 * or allocation, and TXNFS_FAULT_NUMBER says which of them, from 1. With 0 none fails. At its exit
 * the program says how many there were.
 */
#include <errno.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const char *failing_kind = "";
static unsigned long failing_number;
static _Atomic unsigned long call_count;

static void print_count(void)
{
    fprintf(stderr, "calls that could fail: %lu\n", call_count);
}

__attribute__((constructor)) static void read_plan(void)
{
    const char *kind = getenv("TXNFS_FAULT_KIND");
    const char *number = getenv("TXNFS_FAULT_NUMBER");
    if (!kind || !number)
        return;
    failing_kind = kind;
    failing_number = strtoul(number, NULL, 10);
    atexit(print_count);
}

static bool fails(const char *kind, int error)
{
    if (strcmp(kind, failing_kind) != 0 || ++call_count != failing_number)
        return false;
    errno = error;
    return true;
}

#define WRAP(type, name, parameters, arguments, kind, error, failure)                              \
    type __real_##name parameters;                                                                 \
    type __wrap_##name parameters;                                                                 \
    type __wrap_##name parameters                                                                  \
    {                                                                                              \
        return fails(kind, error) ? (failure) : __real_##name arguments;                           \
    }
#define WRAP_ALLOCATOR(name, parameters, arguments)                                                \
    WRAP(void *, name, parameters, arguments, "allocation", ENOMEM, NULL)

WRAP(ssize_t, pread64, (int file, void *bytes, size_t size, off_t offset),
     (file, bytes, size, offset), "read", EIO, -1)
WRAP(ssize_t, pwrite64, (int file, const void *bytes, size_t size, off_t offset),
     (file, bytes, size, offset), "write", EIO, -1)
WRAP(int, fdatasync, (int file), (file), "flush", EIO, -1)
WRAP_ALLOCATOR(malloc, (size_t size), (size))
WRAP_ALLOCATOR(calloc, (size_t count, size_t size), (count, size))
WRAP_ALLOCATOR(realloc, (void *old, size_t size), (old, size))
WRAP_ALLOCATOR(reallocarray, (void *old, size_t count, size_t size), (old, count, size))
WRAP_ALLOCATOR(strdup, (const char *text), (text))
WRAP_ALLOCATOR(strndup, (const char *text, size_t size), (text, size))
WRAP_ALLOCATOR(open_memstream, (char **text, size_t *size), (text, size))
