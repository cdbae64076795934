/*
 * Committing. The steps are: make room in the log and the cache; build the next tree; reserve
 * places for its pages; append the record; publish. A batch too large for the log or the cache
 * has no record: its pages are written as it goes, and a checkpoint commits it (S8).
 */
#include "recovery/engine/engine.h"

#include <stdlib.h>

enum {
    RECORD_MAX_SHARE = 4, /* of the log: 1 in this many bytes */
    TYPICAL_BATCH_PAGES = 16,
    CHANGES_PER_TURN = 64, /* between which readers get the lock */
};

struct commit_request {
    const struct store_change *changes;
    size_t count;
    uint64_t payload_bytes;
    enum store_claim claim;
};

void store_lock_writer(struct store *store)
{
    pthread_mutex_lock(&store->writer);
    pthread_mutex_lock(&store->lock);
}

void store_unlock_writer(struct store *store)
{
    pthread_mutex_unlock(&store->lock);
    pthread_mutex_unlock(&store->writer);
}

static bool fits_log(const struct store *store, const struct commit_request *request)
{
    return redo_record_bytes(request->payload_bytes) <= store->log_bytes / RECORD_MAX_SHARE;
}

static bool needs_checkpoint(const struct store *store, const struct commit_request *request)
{
    /* A flush may yet move the head to the next block. One more block is for a voucher. */
    const uint64_t end = round_up_to(store->log_head, REDO_BLOCK_BYTES) + REDO_BLOCK_BYTES +
                         (fits_log(store, request) ? redo_record_bytes(request->payload_bytes) : 0);
    return end > store->checkpoint.log_start + store->log_bytes ||
           store->pool.dirty_count + store->spilled_pages > store->dirty_limit_count * 3 / 4 ||
           store_should_reclaim(store, TYPICAL_BATCH_PAGES);
}

/* Only when nobody has checkpointed in time. One that is running may be enough. */
static int catch_up(struct store *store, const struct commit_request *request)
{
    while (store->is_checkpointing && needs_checkpoint(store, request))
        pthread_cond_wait(&store->checkpoint_ended, &store->lock);
    if (!needs_checkpoint(store, request))
        return 0;
    return store_checkpoint_now(store, CHECKPOINT_ORDINARY, NULL);
}

static int apply_changes(struct store_batch *batch, const struct commit_request *request)
{
    struct store *store = batch->store;
    for (size_t index = 0; index < request->count; index++) {
        int error = store_batch_apply(batch, &request->changes[index]);
        if (!error && store->pool.dirty_count > store->dirty_limit_count)
            error = store_batch_spill(batch);
        if (error)
            return error;
        if ((index + 1) % CHANGES_PER_TURN == 0) {
            pthread_mutex_unlock(&store->lock);
            pthread_mutex_lock(&store->lock);
        }
    }
    return 0;
}

static int reserve_record_buffer(struct store *store, uint64_t payload_bytes)
{
    const size_t size_bytes = redo_record_bytes(payload_bytes) + REDO_BLOCK_BYTES;
    if (size_bytes <= store->record_capacity_bytes)
        return 0;
    uint8_t *record = malloc(2 * size_bytes);
    if (!record)
        return -ENOMEM;
    free(store->record);
    store->record = record;
    store->record_capacity_bytes = 2 * size_bytes;
    return 0;
}

/* Holds `append` but not `lock`. */
static int write_record(struct store *store, const struct commit_request *request,
                        struct redo_record *record, uint64_t seed)
{
    uint8_t *payload = store->record + REDO_HEADER_BYTES;
    redo_encode_payload(request->changes, request->count, payload);
    record->checksum = image_checksum(payload, record->payload_bytes, store->log_chain);
    redo_encode_header(record, seed, store->record);

    /* The first write to a block fills it, or the host would have to read the block first. */
    uint64_t end = record->position + redo_record_bytes(record->payload_bytes);
    if (end > round_up_to(record->position, REDO_BLOCK_BYTES))
        end = round_up_to(end, REDO_BLOCK_BYTES);
    const size_t size_bytes = end - record->position;
    memset(payload + record->payload_bytes, 0,
           size_bytes - REDO_HEADER_BYTES - record->payload_bytes);
    return redo_write(store->device, store->log_bytes / STORE_PAGE_BYTES, record->position,
                      store->record, size_bytes);
}

static int commit_by_record(struct store_batch *batch, const struct commit_request *request)
{
    struct store *store = batch->store;
    int error = reserve_record_buffer(store, request->payload_bytes);
    if (!error)
        error = store_make_room(store, 0, batch->claim);
    if (!error)
        error = store_refusal(store);
    if (error)
        return error;
    struct redo_record record = {
        .sequence = batch->next->sequence,
        .page_count = store->space.page_count,
        .payload_bytes = (uint32_t)request->payload_bytes,
        .change_count = (uint32_t)request->count,
    };
    const uint64_t seed = redo_seed(&store->checkpoint);
    pthread_mutex_unlock(&store->lock);

    pthread_mutex_lock(&store->append);
    record.position = store->log_head;
    record.durable_sequence = store->durable_sequence;
    error = write_record(store, request, &record, seed);
    pthread_mutex_lock(&store->lock);
    if (error) {
        store->is_broken = true; /* the record may have arrived all the same */
    } else {
        store->log_head += redo_record_bytes(record.payload_bytes);
        store->log_chain = record.checksum;
        store->vouched_sequence = record.durable_sequence;
        store->logged_data_pages += batch->adopted_count;
        store_batch_publish(batch);
    }
    pthread_mutex_unlock(&store->append);
    return error ? -EIO : 0;
}

int store_commit_by_checkpoint(struct store_batch *batch)
{
    struct store *store = batch->store;
    int error = store_batch_spill(batch);
    if (!error)
        error = store_checkpoint_now(store, CHECKPOINT_ORDINARY, batch);
    if (error)
        return error;
    store_batch_publish(batch);
    store->durable_sequence = store->sequence;
    return 0;
}

static int try_commit(struct store *store, const struct commit_request *request)
{
    struct store_batch batch;
    int error = store_batch_begin(&batch, store, store->sequence + 1, request->claim);
    if (error)
        return error;
    error = apply_changes(&batch, request);
    if (!error)
        error = store_guard_reserve(&batch);
    if (!error && (batch.has_spilled || !fits_log(store, request)))
        error = store_commit_by_checkpoint(&batch);
    else if (!error)
        error = commit_by_record(&batch, request);
    if (error)
        store_batch_undo(&batch, request->changes);
    return error;
}

int store_commit(struct store *store, const struct store_change *changes, size_t count,
                 bool may_use_reserve, uint64_t *sequence)
{
    for (size_t index = 0; index < count; index++)
        if (!redo_change_is_valid(&changes[index]))
            return -EINVAL;
    const struct commit_request request = {changes, count, redo_payload_bytes(changes, count),
                                           may_use_reserve ? CLAIM_RESERVE : CLAIM_ORDINARY};
    store_lock_writer(store);
    int error = store_refusal(store);
    if (!error)
        error = catch_up(store, &request);
    /* Noted first, since a running checkpoint may end just after the attempt fails. */
    const bool had_backlog = store_has_backlog(store);
    if (!error)
        error = try_commit(store, &request);
    if (error == -ENOSPC && had_backlog) {
        error = store_checkpoint_now(store, CHECKPOINT_ORDINARY, NULL);
        if (!error)
            error = try_commit(store, &request);
    }
    if (!error && sequence)
        *sequence = store->sequence;
    store_unlock_writer(store);
    return public_error(error);
}
