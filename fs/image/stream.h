/*
 * The bytes that pass from export to import. They are never stored, so only one version is read.
 *
 * A stream is a row of records: a type byte, the payload's length (4 bytes), the payload, and an
 * XXH3 of those three, seeded with the previous record's (the first with STREAM_SEED).
 */
#ifndef FS_IMAGE_STREAM_H
#define FS_IMAGE_STREAM_H

#include "recovery/store.h"

enum stream_type {
    /* The bytes of all STREAM_VALUE records counted so far (8). The last of these is the total. */
    STREAM_TALLY = 1,
    /* The key's length, the inline length and a mask of filled slots (2 each), then the key, the
     * inline bytes and the pages. Keys come in order. */
    STREAM_VALUE,
    STREAM_END,
};

enum {
    STREAM_SEED = 0x74786e01, /* its low byte is the version */
    STREAM_HEADER_BYTES = 5,
    STREAM_CHECKSUM_BYTES = 8,
    STREAM_VALUE_HEADER_BYTES = 6,
    STREAM_PAYLOAD_MAX_BYTES = STREAM_VALUE_HEADER_BYTES + STORE_KEY_MAX_BYTES +
                               STORE_INLINE_MAX_BYTES + STORE_VALUE_PAGES * STORE_PAGE_BYTES,
    STREAM_RECORD_MAX_BYTES =
        STREAM_HEADER_BYTES + STREAM_PAYLOAD_MAX_BYTES + STREAM_CHECKSUM_BYTES,
};

#endif
