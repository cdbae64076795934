/* Encoding log records, and the analysis pass of restart. */
#include "recovery/image/redo.h"

#include <stdlib.h>

enum {
    AT_SEQUENCE = 8,
    AT_DURABLE_SEQUENCE = 16,
    AT_PAGE_COUNT = 24,
    AT_PAYLOAD_BYTES = 32,
    AT_CHANGE_COUNT = 36,
    AT_CHECKSUM = 40,
    AT_HEADER_CHECKSUM = 48,

    VOUCHER_AT_SEQUENCE = 8,
    VOUCHER_AT_CHECKSUM = 16,

    CHANGE_AT_KEY_BYTES = 1,
    CHANGE_AT_VALUE_BYTES = 3,
    CHANGE_AT_KEEP_MASK = 5,
    CHANGE_AT_NEW_MASK = 7,
    CHANGE_HEADER_BYTES = 9,
    REF_BYTES = 16,
};

/* ---- Changes ---- */

bool redo_change_is_valid(const struct store_change *change)
{
    if (change->key_size_bytes > STORE_KEY_MAX_BYTES)
        return false;
    switch (change->kind) {
    case STORE_PUT:
        return change->key_size_bytes > 0 && change->size_bytes <= STORE_INLINE_MAX_BYTES &&
               !(change->keep_mask & change->new_mask);
    case STORE_DELETE:
        return change->key_size_bytes > 0;
    case STORE_DELETE_RANGE:
        return change->size_bytes <= STORE_KEY_MAX_BYTES;
    }
    return false;
}

size_t redo_ref_count(const struct store_change *change)
{
    return change->kind == STORE_PUT ? (size_t)__builtin_popcount(change->new_mask) : 0;
}

static uint16_t value_bytes(const struct store_change *change)
{
    return change->kind == STORE_DELETE ? 0 : change->size_bytes;
}

static size_t change_bytes(const struct store_change *change)
{
    return CHANGE_HEADER_BYTES + (size_t)change->key_size_bytes + value_bytes(change) +
           redo_ref_count(change) * REF_BYTES;
}

uint64_t redo_payload_bytes(const struct store_change *changes, size_t count)
{
    uint64_t size_bytes = 0;
    for (size_t index = 0; index < count; index++)
        size_bytes += change_bytes(&changes[index]);
    return size_bytes;
}

uint64_t redo_record_bytes(uint64_t payload_bytes)
{
    return round_up_to(REDO_HEADER_BYTES + payload_bytes, REDO_ALIGNMENT_BYTES);
}

static uint8_t *append(uint8_t *target, const uint8_t *bytes, size_t size_bytes)
{
    return size_bytes ? mempcpy(target, bytes, size_bytes) : target;
}

void redo_encode_payload(const struct store_change *changes, size_t count, uint8_t *payload)
{
    for (const struct store_change *change = changes; count > 0; change++, count--) {
        const bool is_put = change->kind == STORE_PUT;
        payload[0] = (uint8_t)change->kind;
        put_le16(payload + CHANGE_AT_KEY_BYTES, change->key_size_bytes);
        put_le16(payload + CHANGE_AT_VALUE_BYTES, value_bytes(change));
        put_le16(payload + CHANGE_AT_KEEP_MASK, is_put ? change->keep_mask : 0);
        put_le16(payload + CHANGE_AT_NEW_MASK, is_put ? change->new_mask : 0);
        payload = append(payload + CHANGE_HEADER_BYTES, change->key, change->key_size_bytes);
        payload = append(payload, change->bytes, value_bytes(change));
        for (size_t index = 0; index < redo_ref_count(change); index++, payload += REF_BYTES) {
            put_le64(payload, change->refs[index].page);
            put_le64(payload + 8, change->refs[index].checksum);
        }
    }
}

bool redo_next_change(const struct redo_record *record, struct redo_change_cursor *cursor)
{
    const uint8_t *bytes = record->payload + cursor->offset_bytes;
    const size_t left_bytes = record->payload_bytes - cursor->offset_bytes;
    struct store_change *change = &cursor->change;
    if (left_bytes < CHANGE_HEADER_BYTES || bytes[0] > STORE_DELETE_RANGE)
        return false;
    *change = (struct store_change){
        .kind = (enum store_change_kind)bytes[0],
        .key_size_bytes = get_le16(bytes + CHANGE_AT_KEY_BYTES),
        .size_bytes = get_le16(bytes + CHANGE_AT_VALUE_BYTES),
        .keep_mask = get_le16(bytes + CHANGE_AT_KEEP_MASK),
        .new_mask = get_le16(bytes + CHANGE_AT_NEW_MASK),
        .key = bytes + CHANGE_HEADER_BYTES,
        .refs = cursor->refs,
    };
    if (!redo_change_is_valid(change) || change_bytes(change) > left_bytes)
        return false;
    change->bytes = change->key + change->key_size_bytes;
    const uint8_t *ref = change->bytes + value_bytes(change);
    for (size_t index = 0; index < redo_ref_count(change); index++, ref += REF_BYTES)
        cursor->refs[index] = (struct store_ref){get_le64(ref), get_le64(ref + 8)};
    cursor->offset_bytes += change_bytes(change);
    return true;
}

/* ---- Records ---- */

uint64_t redo_seed(const struct superblock *superblock)
{
    return superblock->salt + superblock->epoch;
}

void redo_encode_header(const struct redo_record *record, uint64_t seed, uint8_t *header)
{
    put_le64(header, record->position);
    put_le64(header + AT_SEQUENCE, record->sequence);
    put_le64(header + AT_DURABLE_SEQUENCE, record->durable_sequence);
    put_le64(header + AT_PAGE_COUNT, record->page_count);
    put_le32(header + AT_PAYLOAD_BYTES, record->payload_bytes);
    put_le32(header + AT_CHANGE_COUNT, record->change_count);
    put_le64(header + AT_CHECKSUM, record->checksum);
    put_le64(header + AT_HEADER_CHECKSUM, image_checksum(header, AT_HEADER_CHECKSUM, seed));
}

void redo_encode_voucher(uint64_t position, uint64_t durable_sequence, uint64_t seed,
                         uint8_t *voucher)
{
    put_le64(voucher, position);
    put_le64(voucher + VOUCHER_AT_SEQUENCE, durable_sequence);
    put_le64(voucher + VOUCHER_AT_CHECKSUM, image_checksum(voucher, VOUCHER_AT_CHECKSUM, seed));
}

int redo_write(struct device *device, uint64_t log_pages, uint64_t position, const uint8_t *bytes,
               size_t size_bytes)
{
    const uint64_t base = LOG_FIRST_PAGE * STORE_PAGE_BYTES;
    const uint64_t offset = position % (log_pages * STORE_PAGE_BYTES);
    const size_t first_bytes = smaller_of(size_bytes, log_pages * STORE_PAGE_BYTES - offset);
    const int error = device->operations->write(device, base + offset, bytes, first_bytes);
    if (error || first_bytes == size_bytes)
        return error;
    return device->operations->write(device, base, bytes + first_bytes, size_bytes - first_bytes);
}

static bool decode_header(const struct redo_log *log, size_t offset, struct redo_record *record)
{
    if (offset + REDO_HEADER_BYTES > log->size_bytes)
        return false;
    const uint8_t *header = log->bytes + offset;
    if (get_le64(header) != log->superblock.log_start + offset ||
        get_le64(header + AT_HEADER_CHECKSUM) !=
            image_checksum(header, AT_HEADER_CHECKSUM, redo_seed(&log->superblock)) ||
        get_le32(header + AT_PAYLOAD_BYTES) > log->size_bytes - offset - REDO_HEADER_BYTES)
        return false;
    *record = (struct redo_record){
        .position = get_le64(header),
        .sequence = get_le64(header + AT_SEQUENCE),
        .durable_sequence = get_le64(header + AT_DURABLE_SEQUENCE),
        .page_count = get_le64(header + AT_PAGE_COUNT),
        .payload_bytes = get_le32(header + AT_PAYLOAD_BYTES),
        .change_count = get_le32(header + AT_CHANGE_COUNT),
        .checksum = get_le64(header + AT_CHECKSUM),
        .payload = header + REDO_HEADER_BYTES,
    };
    return true;
}

static size_t offset_after(const struct redo_log *log, const struct redo_record *record)
{
    if (!record->payload)
        return 0;
    return record->position - log->superblock.log_start + redo_record_bytes(record->payload_bytes);
}

bool redo_next_record(const struct redo_log *log, struct redo_record *record)
{
    const uint64_t sequence = record->payload ? record->sequence : log->superblock.sequence;
    const uint64_t chain = record->payload ? record->checksum : log->superblock.log_chain;
    const size_t offset = offset_after(log, record);
    struct redo_record next;
    /* It follows directly, or in a new block if a flush came between (S5). */
    if (!decode_header(log, offset, &next) &&
        !decode_header(log, round_up_to(offset, REDO_BLOCK_BYTES), &next))
        return false;
    if (next.sequence != sequence + 1 ||
        next.checksum != image_checksum(next.payload, next.payload_bytes, chain))
        return false;
    *record = next;
    return true;
}

bool redo_next_header(const struct redo_log *log, struct redo_record *record)
{
    for (size_t offset = offset_after(log, record); offset < log->size_bytes;
         offset += REDO_ALIGNMENT_BYTES)
        if (get_le64(log->bytes + offset) == log->superblock.log_start + offset &&
            decode_header(log, offset, record))
            return true;
    return false;
}

/* ---- Analysis ---- */

/* The part of the ring that a truncated device lacks stays zero. */
static int read_part(struct device *device, uint64_t ring_offset, uint8_t *bytes, size_t size_bytes)
{
    const uint64_t offset_bytes = LOG_FIRST_PAGE * STORE_PAGE_BYTES + ring_offset;
    const uint64_t device_bytes = device->operations->size_bytes(device);
    if (size_bytes == 0 || offset_bytes >= device_bytes)
        return 0;
    return device->operations->read(device, offset_bytes, bytes,
                                    smaller_of(size_bytes, device_bytes - offset_bytes));
}

static int read_ring(struct redo_log *log, struct device *device)
{
    const size_t size_bytes = log->superblock.log_pages * STORE_PAGE_BYTES;
    const size_t turn = log->superblock.log_start % size_bytes;
    log->bytes = calloc(1, size_bytes);
    if (!log->bytes)
        return -ENOMEM;
    log->size_bytes = size_bytes;
    const int error = read_part(device, turn, log->bytes, size_bytes - turn);
    return error ? error : read_part(device, 0, log->bytes + size_bytes - turn, turn);
}

static uint64_t highest_voucher(const struct redo_log *log)
{
    uint64_t sequence = 0;
    for (size_t offset = 0; offset + REDO_VOUCHER_BYTES <= log->size_bytes;
         offset += REDO_ALIGNMENT_BYTES) {
        const uint8_t *voucher = log->bytes + offset;
        if (get_le64(voucher) == log->superblock.log_start + offset &&
            get_le64(voucher + VOUCHER_AT_CHECKSUM) ==
                image_checksum(voucher, VOUCHER_AT_CHECKSUM, redo_seed(&log->superblock)))
            sequence = larger_of(sequence, get_le64(voucher + VOUCHER_AT_SEQUENCE));
    }
    return sequence;
}

static bool is_well_formed(const struct redo_record *record)
{
    struct redo_change_cursor cursor = {0};
    uint32_t count = 0;
    while (redo_next_change(record, &cursor))
        count++;
    return count == record->change_count && cursor.offset_bytes == record->payload_bytes &&
           record->page_count <= IMAGE_MAX_PAGES;
}

/* After a failed flush the host goes on showing bytes that it will never write (S12). */
static void distrust_cache(struct redo_log *log, struct device *device)
{
    if (!log->has_dropped_cache && device->operations->drop_cache)
        device->operations->drop_cache(device);
    log->has_dropped_cache = true;
}

static int verify_bulk_data(struct redo_log *log, struct device *device,
                            const struct redo_record *record)
{
    uint8_t pages[STORE_VALUE_PAGES * STORE_PAGE_BYTES];
    struct redo_change_cursor cursor = {0};
    int error = 0;
    while (!error && redo_next_change(record, &cursor)) {
        const size_t count = redo_ref_count(&cursor.change);
        if (count > 0)
            distrust_cache(log, device);
        error = image_read_refs(device, cursor.refs, count, pages);
    }
    return error;
}

/* Sets the log's ending if the record cannot be redone. */
static int judge_record(struct redo_log *log, struct device *device,
                        const struct redo_record *record)
{
    if (!is_well_formed(record)) {
        log->ending = REDO_DAMAGED;
        return 0;
    }
    /* What a durable record needs was durable too: if it is bad now, reading it says so. */
    if (record->sequence <= log->vouched_sequence)
        return 0;
    if (record->page_count > device->operations->size_bytes(device) / STORE_PAGE_BYTES) {
        log->ending = REDO_MISSING_GROWTH;
        return 0;
    }
    const int error = verify_bulk_data(log, device, record);
    if (error != -EDAMAGED)
        return error;
    log->ending = REDO_MISSING_DATA;
    return 0;
}

int redo_analyze(struct redo_log *log, struct device *device, const struct superblock *superblock)
{
    *log = (struct redo_log){
        .superblock = *superblock,
        .redo_sequence = superblock->sequence,
        .last_sequence = superblock->sequence,
        .vouched_sequence = superblock->sequence,
        .page_count = superblock->page_count,
        .end_position = superblock->log_start,
    };
    int error = superblock->is_clean ? 0 : read_ring(log, device);
    if (error)
        return error;
    log->voucher_sequence = highest_voucher(log);
    log->vouched_sequence = larger_of(log->vouched_sequence, log->voucher_sequence);
    log->last_sequence = log->vouched_sequence;
    for (struct redo_record record = {0}; redo_next_header(log, &record);) {
        log->last_sequence = larger_of(log->last_sequence, record.sequence);
        log->vouched_sequence = larger_of(log->vouched_sequence, record.durable_sequence);
    }
    for (struct redo_record record = {0}; redo_next_record(log, &record);) {
        error = judge_record(log, device, &record);
        if (error || log->ending != REDO_COMPLETE)
            return error;
        log->redo_sequence = record.sequence;
        log->page_count = larger_of(log->page_count, record.page_count);
        log->end_position = record.position + redo_record_bytes(record.payload_bytes);
    }
    if (log->redo_sequence < log->vouched_sequence)
        log->ending = REDO_DAMAGED;
    else if (log->redo_sequence < log->last_sequence)
        log->ending = REDO_TORN;
    return 0;
}

void redo_release(struct redo_log *log)
{
    free(log->bytes);
    log->bytes = NULL;
    log->size_bytes = 0;
}
