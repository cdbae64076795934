/*
 * A disk in memory that knows which writes were flushed. It can fail any call, and show what a
 * power cut would leave: each unflushed sector old, new, of any version between, or garbled.
 * Copies share their pages, so taking one costs little, and pages of zeros take no memory.
 */
#ifndef TESTS_SUPPORT_SIM_DISK_H
#define TESTS_SUPPORT_SIM_DISK_H

#include "recovery/device.h"
#include "tests/support/dice.h"

#include <pthread.h>

enum sim_call {
    SIM_READ,
    SIM_WRITE,
    SIM_FLUSH,
    SIM_GROW,
    SIM_CALL_KINDS,
};

enum sim_cut {
    SIM_CUT_KILL, /* the process dies; the host keeps every write, still unflushed */
    SIM_CUT_DROP_ALL,
    SIM_CUT_KEEP_LAST, /* only the newest write, and any growth, arrives */
    SIM_CUT_DROP_ONE,
    SIM_CUT_REORDER, /* some writes arrive, whole */
    SIM_CUT_TEAR,    /* some sectors arrive */
    SIM_CUT_GARBLE,  /* as tearing, and some sectors that were being written hold noise */
    SIM_CUT_KINDS,
};

struct sim_image {
    struct sim_page **pages;
    size_t page_capacity;
    uint64_t size_bytes;
};

struct sim_disk {
    struct device device;
    uint64_t capacity_bytes;
    uint64_t calls[SIM_CALL_KINDS];
    uint64_t failing_call[SIM_CALL_KINDS]; /* by number, from 1; 0: none */
    bool has_failed;
    uint64_t ignored_flush; /* by number: it succeeds and does nothing */

    /* Called without the disk's lock: after a write or growth, and while a flush is under way. */
    void (*observe)(void *context, enum sim_call call);
    void *context;

    pthread_mutex_t lock;
    struct sim_image current;
    struct sim_image durable;
    struct sim_write *pending;
    size_t pending_count;
    size_t pending_capacity;
};

struct sim_disk *sim_disk_new(uint64_t capacity_bytes);
void sim_disk_free(struct sim_disk *disk);

/* A new disk that holds what this one would after the cut. `dice` may be NULL for the first two. */
struct sim_disk *sim_disk_cut(struct sim_disk *disk, enum sim_cut cut, struct dice *dice);

/* These act behind the store's back, on the cache and the medium alike, and are not counted. */
void sim_disk_peek(struct sim_disk *disk, uint64_t offset_bytes, void *bytes, size_t size_bytes);
void sim_disk_poke(struct sim_disk *disk, uint64_t offset_bytes, const void *bytes,
                   size_t size_bytes);
void sim_disk_flip(struct sim_disk *disk, uint64_t offset_bytes);
void sim_disk_resize(struct sim_disk *disk, uint64_t size_bytes);

#endif
