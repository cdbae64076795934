/* Pages are written as they arrive; their keys are committed a batch at a time. */
#include "fs/image/import.h"

#include "fs/image/stream.h"
#include "recovery/base/codec.h"

#include <errno.h>
#include <stdlib.h>
#include <xxhash.h>

enum {
    BATCH_CHANGES = 256
};

struct import {
    struct store *store;
    FILE *in;
    uint64_t checksum;
    uint64_t total_bytes;
    uint64_t done_bytes;
    uint8_t record[STREAM_RECORD_MAX_BYTES];
    size_t count;
    struct store_change changes[BATCH_CHANGES];
    struct store_key keys[BATCH_CHANGES];
    struct store_value values[BATCH_CHANGES];
};

static int read_exactly(FILE *in, uint8_t *bytes, size_t size_bytes)
{
    if (fread(bytes, 1, size_bytes, in) == size_bytes)
        return 0;
    return ferror(in) ? -errno : -EBADMSG;
}

static int read_record(struct import *import, size_t *payload_bytes)
{
    int result = read_exactly(import->in, import->record, STREAM_HEADER_BYTES);
    if (result < 0)
        return result;
    *payload_bytes = get_le32(import->record + 1);
    if (*payload_bytes > STREAM_PAYLOAD_MAX_BYTES)
        return -EBADMSG;
    result = read_exactly(import->in, import->record + STREAM_HEADER_BYTES,
                          *payload_bytes + STREAM_CHECKSUM_BYTES);
    if (result < 0)
        return result;
    const size_t covered = STREAM_HEADER_BYTES + *payload_bytes;
    import->checksum = XXH3_64bits_withSeed(import->record, covered, import->checksum);
    return import->checksum == get_le64(import->record + covered) ? 0 : -EBADMSG;
}

static int commit_batch(struct import *import)
{
    uint64_t sequence = 0;
    const size_t count = import->count;
    import->count = 0;
    const int result =
        count ? store_commit(import->store, import->changes, count, false, &sequence) : 0;
    if (result < 0 || !store_wants_checkpoint(import->store))
        return result;
    return store_checkpoint(import->store);
}

static int take_value(struct import *import, const uint8_t *payload, size_t size_bytes)
{
    struct store_key *key = &import->keys[import->count];
    struct store_value *value = &import->values[import->count];
    const struct store_change change = {.kind = STORE_PUT,
                                        .key_size_bytes = get_le16(payload),
                                        .size_bytes = get_le16(payload + 2),
                                        .new_mask = get_le16(payload + 4),
                                        .key = key->bytes,
                                        .bytes = value->bytes,
                                        .refs = value->refs};
    const size_t pages = (size_t)__builtin_popcount(change.new_mask);
    const size_t inline_at = STREAM_VALUE_HEADER_BYTES + (size_t)change.key_size_bytes;
    const size_t pages_at = inline_at + change.size_bytes;
    if (change.key_size_bytes == 0 || change.key_size_bytes > STORE_KEY_MAX_BYTES ||
        change.size_bytes > STORE_INLINE_MAX_BYTES ||
        size_bytes != pages_at + pages * STORE_PAGE_BYTES)
        return -EBADMSG;
    memcpy(key->bytes, payload + STREAM_VALUE_HEADER_BYTES, change.key_size_bytes);
    memcpy(value->bytes, payload + inline_at, change.size_bytes);
    const int result =
        pages ? store_write_pages(import->store, payload + pages_at, pages, false, value->refs) : 0;
    if (result < 0)
        return result;
    import->changes[import->count++] = change;
    import->done_bytes += size_bytes;
    return import->count == BATCH_CHANGES ? commit_batch(import) : 0;
}

static int take_records(struct import *import, const struct import_observer *observer)
{
    const uint8_t *payload = import->record + STREAM_HEADER_BYTES;
    for (;;) {
        size_t size_bytes = 0;
        int result = read_record(import, &size_bytes);
        if (result < 0)
            return result;
        const uint8_t type = import->record[0];
        if (type == STREAM_END && import->done_bytes == import->total_bytes)
            return commit_batch(import);
        if (type == STREAM_TALLY && size_bytes == sizeof(uint64_t))
            import->total_bytes = get_le64(payload);
        else
            result = type == STREAM_VALUE ? take_value(import, payload, size_bytes) : -EBADMSG;
        if (result < 0)
            return result;
        if (observer)
            observer->progress(observer->context, import->done_bytes, import->total_bytes);
    }
}

int import_stream(struct store *store, FILE *in, const struct import_observer *observer)
{
    struct import *import = calloc(1, sizeof *import);
    if (!import)
        return -ENOMEM;
    import->store = store;
    import->in = in;
    import->checksum = STREAM_SEED;
    const int result = take_records(import, observer);
    free(import);
    return result;
}
