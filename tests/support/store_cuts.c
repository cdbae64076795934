/* Examining the states that a crash could leave. */
#include "tests/support/store_cuts.h"

#include <errno.h>
#include <string.h>

/* What a crashed disk must still hold. */
struct promise {
    struct store_cuts *cuts;
    struct sim_disk *disk;
    uint64_t after_kill;
    uint64_t after_cut;
    bool has_noise; /* so a superblock may be bad already */
    unsigned depth;
};

static void examine_all(const struct promise *promise);

static void note_fault(struct store_cuts *cuts, const char *fault)
{
    if (!cuts->fault)
        cuts->fault = fault;
}

static void observe_recovery(void *context, enum sim_call call)
{
    (void)call;
    examine_all(context);
}

/* What `txnfs check` does: an image that only needs recovery is sound, and stays untouched. */
static void examine_read_only(const struct promise *promise)
{
    struct sim_disk *disk = promise->disk;
    const uint64_t writes = disk->calls[SIM_WRITE];
    struct store *store;
    if (store_open(&disk->device, &(struct store_options){.read_only = true}, &store, NULL) != 0) {
        note_fault(promise->cuts, "a read-only recovery fails");
        return;
    }
    note_fault(promise->cuts, model_judge(promise->cuts->model, store, promise->after_kill));
    if (store_close(store) != 0 || disk->calls[SIM_WRITE] != writes || disk->calls[SIM_FLUSH] > 0)
        note_fault(promise->cuts, "a read-only store writes");
}

/* A recovered store must take a commit, and no discarded record may come back after it (S6). */
static void examine_future(const struct promise *promise, struct store *store)
{
    struct store_cuts *cuts = promise->cuts;
    uint64_t sequence;
    uint64_t before;
    uint64_t after;
    if (model_read_digest(store, NULL, &before) != 0 ||
        store_commit(store, NULL, 0, true, &sequence) != 0 || store_sync(store, sequence) != 0) {
        note_fault(cuts, "a recovered store refuses a commit");
        return;
    }
    struct sim_disk *disk = sim_disk_cut(promise->disk, SIM_CUT_DROP_ALL, NULL);
    struct store *later;
    if (store_open(&disk->device, &(struct store_options){.read_only = true}, &later, NULL) != 0) {
        note_fault(cuts, "the recovery after the next crash fails");
    } else {
        if (store_sequence(later) != sequence || model_read_digest(later, NULL, &after) != 0 ||
            after != before)
            note_fault(cuts, "the state after the next crash is wrong");
        (void)store_close(later);
    }
    sim_disk_free(disk);
}

static void examine(struct promise *promise, bool may_lack_superblocks)
{
    struct store_cuts *cuts = promise->cuts;
    struct sim_disk *disk = promise->disk;
    struct store_recovery recovery;
    struct store *store;
    cuts->states++;
    cuts->states_in_recovery += promise->depth > 1;
    disk->capacity_bytes = disk->current.size_bytes; /* S9 */
    if (promise->depth < 3 && dice_one_in(&cuts->dice, cuts->nesting_rarity * promise->depth)) {
        disk->observe = observe_recovery;
        disk->context = promise;
    }
    const int error = store_open(&disk->device, &cuts->model->options, &store, &recovery);
    disk->observe = NULL;
    if (error) {
        if (!cuts->fault && (error != -EIO || !may_lack_superblocks))
            note_fault(cuts, memcpy(cuts->message, recovery.message, sizeof cuts->message));
        return;
    }
    cuts->states_with_redo += recovery.redone_commits > 0;
    cuts->states_with_discards += recovery.discarded_commits > 0;
    if (cuts->is_closed && promise->depth == 1 && !recovery.was_clean)
        note_fault(cuts, "a closed image is not clean");
    note_fault(cuts, model_judge(cuts->model, store, promise->after_kill));
    if (dice_one_in(&cuts->dice, 8))
        examine_future(promise, store);
    if (store_close(store) != 0)
        note_fault(cuts, "a recovered store cannot be closed");
}

static void examine_cut(const struct promise *before, enum sim_cut cut, bool loses_superblock)
{
    struct store_cuts *cuts = before->cuts;
    struct promise after = *before;
    after.disk = sim_disk_cut(before->disk, cut, &cuts->dice);
    after.after_kill = cut == SIM_CUT_KILL ? before->after_kill : before->after_cut;
    after.has_noise |= cut == SIM_CUT_GARBLE || loses_superblock;
    after.depth++;
    if (loses_superblock)
        sim_disk_flip(after.disk, dice_below(&cuts->dice, 2 * STORE_PAGE_BYTES)); /* S4 */
    else if (!after.has_noise && dice_one_in(&cuts->dice, 8))
        examine_read_only(&after);
    examine(&after, loses_superblock && cut == SIM_CUT_GARBLE);
    sim_disk_free(after.disk);
}

static void examine_all(const struct promise *promise)
{
    struct store_cuts *cuts = promise->cuts;
    pthread_mutex_lock(&promise->disk->lock);
    const bool has_pending = promise->disk->pending_count > 0;
    pthread_mutex_unlock(&promise->disk->lock);
    /* With nothing unflushed, the other cuts would only repeat a state. */
    for (enum sim_cut cut = has_pending ? SIM_CUT_KILL : SIM_CUT_DROP_ALL;
         !cuts->fault && cut <= (has_pending ? SIM_CUT_GARBLE : SIM_CUT_DROP_ALL); cut++)
        examine_cut(promise, cut, false);
    if (!cuts->fault && !promise->has_noise)
        examine_cut(promise, SIM_CUT_DROP_ALL + dice_below(&cuts->dice, SIM_CUT_KINDS - 1), true);
}

void cuts_observe(void *context, enum sim_call call)
{
    struct store_cuts *cuts = context;
    (void)call;
    pthread_mutex_lock(&cuts->lock);
    /* Read before the disk is copied, so that other threads can only make the copy newer. */
    const struct promise promise = {.cuts = cuts,
                                    .disk = cuts->model->disk,
                                    .after_cut = cuts->model->synced,
                                    .after_kill = cuts->model->returned};
    examine_all(&promise);
    pthread_mutex_unlock(&cuts->lock);
}

void cuts_begin(struct store_cuts *cuts, struct store_model *model, uint64_t stream)
{
    *cuts = (struct store_cuts){.model = model,
                                .dice = dice_from_environment(~stream),
                                .lock = PTHREAD_MUTEX_INITIALIZER,
                                .nesting_rarity = 100};
    model->disk->observe = cuts_observe;
    model->disk->context = cuts;
}
