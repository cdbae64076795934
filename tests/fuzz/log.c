/*
 * Fuzzes the log's reader and redo. The input becomes further records behind those of a sound
 * image, with right checksums. Each is a byte of flags, a byte to go with them, a length, and a
 * payload: either taken as it is, or a shorthand for changes to the keys that the image has.
 */
#include "recovery/image/redo.h"
#include "tests/support/store_fuzz.h"
#include "tests/support/store_model.h"

#include <assert.h>

enum {
    PREFIX_BYTES = 3,
    SHORTHAND_BYTES = 5,
    CHANGE_MAX_BYTES = 2048,
    PAYLOAD_MAX_BYTES = 4 * CHANGE_MAX_BYTES,

    STARTS_BLOCK = 1,
    VOUCHES_FOR_ITSELF = 2, /* so that redo takes its refs without reading their pages */
    SKIPS_SEQUENCE = 4,
    CLAIMS_GROWTH = 8,
    MISCOUNTS = 16,
    BREAKS_CHAIN = 32,
    CLAIMS_LENGTH = 64,
    IS_RAW = 128,
};

/* A kind, a key, a size or a last key, two masks in one byte, and a page. */
static size_t expand(const uint8_t *data, size_t size_bytes, uint8_t *payload)
{
    static const uint8_t value[STORE_INLINE_MAX_BYTES];
    size_t payload_bytes = 0;
    for (; size_bytes >= SHORTHAND_BYTES && payload_bytes + CHANGE_MAX_BYTES <= PAYLOAD_MAX_BYTES;
         data += SHORTHAND_BYTES, size_bytes -= SHORTHAND_BYTES) {
        const struct store_ref refs[] = {{.page = data[4]}, {.page = data[4] + 1U}};
        struct store_key key;
        struct store_key end;
        model_key(data[1] / 2U, &key);
        model_key(data[2] / 2U, &end);
        const bool is_range = data[0] % 3 == STORE_DELETE_RANGE;
        const struct store_change change = {
            .kind = (enum store_change_kind)(data[0] % 3),
            .key = key.bytes,
            .key_size_bytes = key.size_bytes,
            .bytes = is_range ? end.bytes : value,
            .size_bytes = (uint16_t)(is_range ? end.size_bytes : data[2] * 4),
            .keep_mask = (uint16_t)(data[3] >> 2 & 3),
            .new_mask = (uint16_t)(data[3] & 3),
            .refs = refs,
        };
        redo_encode_payload(&change, 1, payload + payload_bytes);
        payload_bytes += redo_payload_bytes(&change, 1);
    }
    return payload_bytes;
}

static void append_record(struct sim_disk *disk, const struct superblock *superblock,
                          struct redo_record *record, const uint8_t *prefix, size_t size_bytes)
{
    static uint8_t bytes[REDO_HEADER_BYTES + PAYLOAD_MAX_BYTES];
    uint8_t *payload = bytes + REDO_HEADER_BYTES;
    const unsigned flags = prefix[0];
    const unsigned amount = prefix[1];
    record->position += redo_record_bytes(record->payload_bytes);
    if (flags & STARTS_BLOCK)
        record->position = round_up_to(record->position, REDO_BLOCK_BYTES);
    record->sequence += flags & SKIPS_SEQUENCE ? amount : 1;
    if (flags & VOUCHES_FOR_ITSELF)
        record->durable_sequence = record->sequence;
    if (flags & CLAIMS_GROWTH)
        record->page_count += UINT64_C(1) << amount % 64;
    if (flags & IS_RAW)
        memcpy(payload, prefix + PREFIX_BYTES, size_bytes);
    else
        size_bytes = expand(prefix + PREFIX_BYTES, size_bytes, payload);
    record->payload = payload;
    record->payload_bytes = (uint32_t)size_bytes;
    record->change_count = flags & MISCOUNTS ? amount : 0;
    struct redo_change_cursor cursor = {0};
    while (redo_next_change(record, &cursor))
        record->change_count++;
    if (!(flags & MISCOUNTS))
        record->payload_bytes = (uint32_t)cursor.offset_bytes;
    record->checksum = image_checksum(record->payload, record->payload_bytes,
                                      flags & BREAKS_CHAIN ? 0 : record->checksum);

    struct redo_record claimed = *record;
    if (flags & CLAIMS_LENGTH)
        claimed.payload_bytes += 1U << amount % 32;
    redo_encode_header(&claimed, redo_seed(superblock), bytes);
    const int error = redo_write(&disk->device, superblock->log_pages, record->position, bytes,
                                 REDO_HEADER_BYTES + record->payload_bytes);
    assert(!error);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
    struct sim_disk *disk = store_fuzz_disk();
    char message[STORE_MESSAGE_BYTES];
    struct superblock_pair pair;
    struct redo_record record = {0};
    struct redo_log log;
    int error = superblock_read_pair(&disk->device, &pair, message);
    assert(!error);
    error = redo_analyze(&log, &disk->device, &pair.copies[pair.newest]);
    assert(!error && log.redo_sequence > log.superblock.sequence);
    while (redo_next_record(&log, &record))
        continue;
    while (size_bytes >= PREFIX_BYTES) {
        const size_t payload_bytes = smaller_of(data[2], size_bytes - PREFIX_BYTES);
        append_record(disk, &log.superblock, &record, data, payload_bytes);
        data += PREFIX_BYTES + payload_bytes;
        size_bytes -= PREFIX_BYTES + payload_bytes;
    }
    redo_release(&log);
    store_fuzz_exercise(disk);
    return 0;
}
