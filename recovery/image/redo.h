/*
 * Log records: their bytes, and the analysis pass that decides which of them restart redoes.
 * The log is a ring. A position counts bytes since the format, so no two laps share one.
 */
#ifndef RECOVERY_IMAGE_REDO_H
#define RECOVERY_IMAGE_REDO_H

#include "recovery/image/superblock.h"

enum {
    REDO_HEADER_BYTES = 56,
    REDO_VOUCHER_BYTES = 24,
    REDO_ALIGNMENT_BYTES = 8,
    REDO_BLOCK_BYTES = STORE_PAGE_BYTES,
};

struct redo_record {
    uint64_t position;
    uint64_t sequence;
    uint64_t durable_sequence; /* it vouches for every commit up to this one (S7) */
    uint64_t page_count;       /* the image's size */
    uint32_t payload_bytes;
    uint32_t change_count;
    uint64_t checksum; /* of the payload, seeded with that of the record before */
    const uint8_t *payload;
};

bool redo_change_is_valid(const struct store_change *change);
size_t redo_ref_count(const struct store_change *change);

uint64_t redo_payload_bytes(const struct store_change *changes, size_t count);
uint64_t redo_record_bytes(uint64_t payload_bytes);
void redo_encode_payload(const struct store_change *changes, size_t count, uint8_t *payload);

/* What ties a record to one image and one epoch (S6). */
uint64_t redo_seed(const struct superblock *superblock);
void redo_encode_header(const struct redo_record *record, uint64_t seed, uint8_t *header);

/* A voucher stands where the next record will, and vouches as that record would (S7). */
void redo_encode_voucher(uint64_t position, uint64_t durable_sequence, uint64_t seed,
                         uint8_t *voucher);

/* Writes at a position, in two parts where the ring wraps. */
int redo_write(struct device *device, uint64_t log_pages, uint64_t position, const uint8_t *bytes,
               size_t size_bytes);

/* Steps through a record's changes. Begin with all zeros. */
struct redo_change_cursor {
    size_t offset_bytes;
    struct store_change change;
    struct store_ref refs[STORE_VALUE_PAGES];
};

/* False at the payload's end, or at bytes that are no change. */
bool redo_next_change(const struct redo_record *record, struct redo_change_cursor *cursor);

enum redo_ending {
    REDO_COMPLETE,
    REDO_TORN,           /* a record that nothing vouches for arrived in part or not at all */
    REDO_MISSING_DATA,   /* a record arrived without its bulk data */
    REDO_MISSING_GROWTH, /* a record arrived without the growth of the image before it */
    REDO_DAMAGED,        /* a record that was durable is bad */
};

struct redo_log {
    struct superblock superblock;
    uint8_t *bytes; /* the whole ring, turned to begin at the checkpoint; NULL if clean */
    size_t size_bytes;
    uint64_t redo_sequence;    /* restart redoes the commits up to this one */
    uint64_t last_sequence;    /* the highest that any record or voucher has */
    uint64_t vouched_sequence; /* the highest known to have been durable */
    uint64_t voucher_sequence; /* the highest that a voucher names, or 0 */
    uint64_t page_count;       /* the size that the image must have */
    uint64_t end_position;     /* of the last record to redo */
    enum redo_ending ending;
    bool has_dropped_cache;
};

/* Reads the log and judges it, writing nothing. Needs redo_release even on failure. */
int redo_analyze(struct redo_log *log, struct device *device, const struct superblock *superblock);
void redo_release(struct redo_log *log);

/* Moves to the next record of the unbroken chain from the checkpoint. Begin with all zeros. */
bool redo_next_record(const struct redo_log *log, struct redo_record *record);

/* Moves to the next intact header of this epoch, chained or not, whose payload may be bad. */
bool redo_next_header(const struct redo_log *log, struct redo_record *record);

#endif
