/* What the stress tools share: worker processes on one mount, and a common count of faults. */
#ifndef TESTS_SUPPORT_STRESS_CROWD_H
#define TESTS_SUPPORT_STRESS_CROWD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

enum {
    CROWD_PATH_BYTES = 512
};

/* Call this first. It opens nothing in the mount. */
void crowd_init(const char *mount);

/* Zeroed memory that workers share. */
void *crowd_share(size_t size_bytes);

/* Forks workers, which die with their parent. Joining counts each abnormal end as a fault. */
void crowd_start(uint32_t count, void (*work)(uint32_t worker));
void crowd_join(void);

/* Counts a fault, and prints it unless many have been. */
void crowd_fault(const char *format, ...) __attribute__((format(printf, 1, 2)));
uint32_t crowd_fault_count(void);

/* Returns `result`, but ends the process if it is a system call's -1. */
int64_t crowd_must(int64_t result, const char *what);

/* A decimal argument; anything else ends the process. */
uint32_t crowd_number(const char *text);

/* Increases with each call, across all workers, so it orders what does not overlap. */
uint64_t crowd_tick(void);

/* Formats a path below the mount, and returns `path`. */
const char *crowd_path(char path[CROWD_PATH_BYTES], const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* These return a negative errno on failure. A read is one system call, and gives its length. */
int crowd_control(const char *format, ...) __attribute__((format(printf, 1, 2)));
ssize_t crowd_read(const char *path, void *bytes, size_t size_bytes);
int crowd_write(const char *path, int flags, const void *bytes, size_t size_bytes);

/* Whether a file of .txn/ has this whole line. */
bool crowd_reports(const char *file, const char *line);

/* Whether the error says that a transaction has lost a conflict, on this mount. */
bool crowd_is_loss(int error);

/*
 * Whether the last crowd_read or crowd_write got ESTALE from its descriptor, as is allowed once
 * the transaction has failed. By path it never is.
 */
bool crowd_was_stale_descriptor(int error);

#endif
