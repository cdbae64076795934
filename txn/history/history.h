/* A bounded record of reads, writes, commits and aborts, in the order in which they took effect. */
#ifndef TXN_HISTORY_HISTORY_H
#define TXN_HISTORY_HISTORY_H

#include "recovery/base/list.h"

#include <stdint.h>
#include <stdio.h>

enum {
    HISTORY_MAX_BYTES = 16 << 20
};

/* The horizon of a read that sees the latest write, committed or not. */
#define HISTORY_LATEST UINT64_MAX

enum history_kind {
    HISTORY_READ,
    HISTORY_WRITE,
    HISTORY_END,
};

/* One run of a transaction, from its begin or restart to its commit or abort. */
struct history_attempt {
    uint64_t number;
    uint32_t user;
    uint64_t timestamp;
    bool reads_versions;  /* it sees no write of a higher timestamp */
    uint64_t commit_tick; /* 0 unless it has committed */
    size_t references;
    size_t shown_count;  /* the printer's */
    size_t end_position; /* the printer's */
};

/* It is pending, and shown to nobody, until it is published. */
struct history_entry {
    struct list link;
    struct history_attempt *attempt;
    struct history_entry **slot; /* its maker's pointer to it, cleared when it is freed */
    enum history_kind kind;
    bool is_hidden;   /* a write that is no version for those who began before its commit */
    uint64_t item;    /* a hash of the item, as several can have one path */
    uint64_t horizon; /* a read sees what committed up to this tick */
    size_t path_bytes;
    char path[];
};

struct history {
    struct list entries;
    size_t size_bytes;
    bool is_truncated;
};

void history_init(struct history *history);
void history_clear(struct history *history);

/* Without memory these two give NULL, and the history counts as truncated. */
struct history_attempt *history_begin(struct history *history, const struct history_attempt *model);
void history_draft(struct history *history, struct history_attempt *attempt, enum history_kind kind,
                   const char *path, struct history_entry **slot);

/* Records the commit, or for tick 0 the abort, and gives up the caller's reference. */
void history_end(struct history *history, struct history_attempt *attempt, uint64_t commit_tick);

/* Each of these accepts NULL. */
void history_publish(struct history *history, struct history_entry *entry);
void history_postpone(struct history *history, struct history_entry *entry);
void history_erase(struct history *history, struct history_entry *entry);
/* Clears the slot. A published entry stays, and a pending one goes. */
void history_detach(struct history *history, struct history_entry *entry);

void history_print(const struct history *history, uint32_t user, FILE *out);

#endif
