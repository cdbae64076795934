#include "fs/kernel/wait.h"

#include "fs/control/reports.h"
#include "fs/fs.h"

#include <errno.h>
#include <stdlib.h>

enum {
    /* The kernel reports one signal per request, so after it we look for others ourselves. */
    SIGNAL_POLL_MS = 50,
    /* How long a bounced call keeps its locks, and then its memory, for a thread that is not back.
     */
    CLAIM_MS = 750,
    LAPSE_MS = 5000,
    /* How long a call that cannot be bounced may keep a directory locked in the kernel. */
    UNSURE_IN_PLACE_MS = 1000,
    IN_PLACE_MS = 5000,
};

static const uint64_t NEVER = UINT64_MAX;

static struct call *call_of(struct list *link)
{
    return CONTAINER_OF(link, struct call, waiting.link);
}

static uint64_t sooner(uint64_t left_ms, uint64_t right_ms)
{
    return left_ms < right_ms ? left_ms : right_ms;
}

static struct txn *awaiting_txn(const struct call *call)
{
    return call->single ? call->single : call->view ? call->view->txn : NULL;
}

void waits_init(struct fs *fs)
{
    list_init(&fs->waits.parked);
    list_init(&fs->waits.ready);
}

/* ---- Waking ---- */

static void unpark(struct call *call)
{
    if (call->waiting.is_by_txn)
        table_remove(&call->fs->waits.by_txn, &call->waiting.by_txn);
    call->waiting.is_by_txn = false;
    list_remove(&call->waiting.link);
}

void wait_wake(struct call *call)
{
    unpark(call);
    list_append(&call->fs->waits.ready, &call->waiting.link);
}

void waits_wake(struct fs *fs, const struct txn *txn)
{
    const uint64_t hash = table_hash_number((uintptr_t)txn);
    for (struct table_link *link; (link = table_first(&fs->waits.by_txn, hash));)
        wait_wake(CONTAINER_OF(link, struct call, waiting.by_txn));
}

void waits_wake_awaiting(struct fs *fs, enum awaited awaited, uint64_t inode)
{
    LIST_EACH_SAFE (link, &fs->waits.parked) {
        struct call *call = call_of(link);
        if (call->waiting.awaited == awaited &&
            (awaited != AWAITS_ADVISORY_LOCK || call->node->inode == inode))
            wait_wake(call);
    }
}

static void wake_due(struct fs *fs)
{
    const uint64_t now_ms = clock_now_ms();
    uint64_t next_ms = NEVER;
    LIST_EACH_SAFE (link, &fs->waits.parked) {
        struct call *call = call_of(link);
        if (call->waiting.due_ms <= now_ms || fs->is_stopping)
            wait_wake(call);
        else
            next_ms = sooner(next_ms, call->waiting.due_ms);
    }
    if (next_ms != NEVER)
        loop_arm(fs->loop, &fs->waits.timer, wake_due, next_ms);
}

static void note_interrupt(fuse_req_t request, void *context)
{
    (void)request;
    struct call *call = context;
    call->waiting.is_interrupted = true;
    if (call->waiting.due_ms) /* else it is running, and looks before it parks again */
        wait_wake(call);
}

/* ---- Parking ---- */

static int park(struct call *call, uint64_t due_ms)
{
    struct waits *waits = &call->fs->waits;
    const struct txn *txn = awaiting_txn(call);
    unpark(call);
    call->waiting.due_ms = due_ms;
    list_append(&waits->parked, &call->waiting.link);
    call->waiting.is_by_txn =
        txn && call->waiting.awaited == AWAITS_LOCK && call->waiting.bounce <= BOUNCE_WAITING;
    if (call->waiting.is_by_txn)
        table_insert(&waits->by_txn, &call->waiting.by_txn, table_hash_number((uintptr_t)txn));
    if (due_ms != NEVER)
        loop_arm(call->fs->loop, &waits->timer, wake_due, due_ms);
    return CALL_HANDED_OVER;
}

/* The request's own buffer is gone once its thread moves on. */
static int keep_data(struct call *call)
{
    if (!call->data || call->copied_data)
        return 0;
    call->copied_data = malloc(call->size_bytes + 1);
    if (!call->copied_data)
        return -ENOMEM;
    call->data = memcpy(call->copied_data, call->data, call->size_bytes);
    ((char *)call->copied_data)[call->size_bytes] = '\0';
    return 0;
}

static uint64_t lock_deadline_ms(const struct call *call)
{
    const uint64_t timeout_ms = call->fs->options->lock_timeout_ms;
    return timeout_ms && call->waiting.awaited == AWAITS_LOCK ? call->waiting.since_ms + timeout_ms
                                                              : NEVER;
}

/* Leaves the lock queues. The transaction's other calls ask again for what they want. */
static void leave_queues(struct call *call)
{
    if (call->single) {
        txn_free(call->single);
        call->single = NULL;
    } else if (call->waiting.awaited == AWAITS_LOCK && view_is_active(call->view) &&
               call->view->txn) {
        txn_cancel_waits(call->view->txn);
        waits_wake(call->fs, call->view->txn);
    }
}

static int time_out(struct call *call)
{
    if (!call->single && view_is_active(call->view)) {
        char *awaited = report_awaited(call->fs, call->view->txn);
        view_fail(call->view, ETIMEDOUT, "timed out after waiting %g s for a lock%s",
                  (double)(clock_now_ms() - call->waiting.since_ms) / 1000, awaited ? awaited : "");
        free(awaited);
    }
    return -ETIMEDOUT;
}

/* Whether the kernel keeps a node locked that every view shares. */
static bool locks_shared_node(const struct call *call)
{
    const enum kernel_lock lock = call->operation->kernel_lock;
    return call->node &&
           (lock == LOCKS_DIRECTORY || (lock == LOCKS_NODE && !node_is_regular(call->node)));
}

/* ---- Bouncing ---- */

static struct call *find_bounced(const struct call *call)
{
    struct table_link *link =
        table_first(&call->fs->waits.bounced_by_thread, table_hash_number((uint64_t)call->thread));
    return link ? CONTAINER_OF(link, struct call, waiting.by_thread) : NULL;
}

bool wait_is_redoing(const struct call *call)
{
    return call->waiting.is_retry || find_bounced(call);
}

/* Until the follower is here, a lease to anyone would let the thread walk past us. */
static void suspend_leases(struct call *bounced, bool suspends)
{
    if (suspends && !bounced->waiting.suspends_leases)
        bounced->fs->leases.suspensions++;
    else if (!suspends && bounced->waiting.suspends_leases)
        bounced->fs->leases.suspensions--;
    bounced->waiting.suspends_leases = suspends;
}

static void drop_bounced(struct call *bounced)
{
    if (bounced->waiting.bounce == BOUNCE_WAITING) {
        unpark(bounced);
        leave_queues(bounced);
    }
    call_free(bounced);
}

void wait_drop_bounced(struct call *call)
{
    struct call *bounced = find_bounced(call);
    if (bounced)
        drop_bounced(bounced);
}

static uint64_t read_fingerprint(const struct call *call)
{
    struct proc_call system_call;
    return proc_read_call(call->thread, &system_call) == 0 ? system_call.fingerprint : 0;
}

/* A second attempt can end in the kernel, unseen by us. Then the thread's next call is a new one.
 */
static struct call *find_current_bounced(struct call *call)
{
    struct call *bounced = find_bounced(call);
    if (!bounced || !bounced->waiting.call_fingerprint)
        return bounced;
    const uint64_t fingerprint = read_fingerprint(call);
    if (fingerprint && fingerprint != bounced->waiting.call_fingerprint) {
        drop_bounced(bounced);
        return NULL;
    }
    call->waiting.call_fingerprint = fingerprint;
    return bounced;
}

/* A change to a node's own attributes passes through its parent, not through itself. */
static void recall_parent(struct call *call)
{
    uint64_t parent = 0;
    if (call->operation->kernel_lock != LOCKS_NODE ||
        path_parent(&call->tree, call->node->inode, &parent) < 0)
        return;
    for (struct node *node = node_first(call->fs, parent); node; node = node_next(node))
        recall_attributes(call->fs, node);
}

static int bounce(struct call *call, bool must_wait)
{
    wait_drop_bounced(call);
    call->waiting.call_fingerprint = read_fingerprint(call);
    if (must_wait) {
        suspend_leases(call, true);
        recall_attributes(call->fs, call->node);
        recall_parent(call);
    }
    fuse_req_interrupt_func(call->request, NULL, NULL);
    fuse_reply_err(call->request, ESTALE);
    call->request = NULL;
    call->handle = NULL;
    call->waiting.bounce = must_wait ? BOUNCE_WAITING : BOUNCE_GRANTED;
    call->waiting.bounced_ms = clock_now_ms();
    table_insert(&call->fs->waits.bounced_by_thread, &call->waiting.by_thread,
                 table_hash_number((uint64_t)call->thread));
    return park(call, call->waiting.bounced_ms + CLAIM_MS);
}

/* The thread has not come back. If it still does, it must not be bounced again. */
static int lapse(struct call *bounced)
{
    if (bounced->waiting.bounce == BOUNCE_LAPSED || bounced->fs->is_stopping)
        return 0;
    if (bounced->single || bounced->waiting.bounce == BOUNCE_WAITING)
        leave_queues(bounced);
    suspend_leases(bounced, false);
    bounced->waiting.bounce = BOUNCE_LAPSED;
    return park(bounced, clock_now_ms() + LAPSE_MS);
}

static int continue_rehearsal(struct call *bounced, int result)
{
    struct waiting *waiting = &bounced->waiting;
    const uint64_t now_ms = clock_now_ms();
    if (result == -EAGAIN) {
        const uint64_t claim_ms = waiting->follower ? NEVER : waiting->bounced_ms + CLAIM_MS;
        if (now_ms >= claim_ms || bounced->fs->is_stopping)
            return lapse(bounced);
        if (now_ms < lock_deadline_ms(bounced))
            return park(bounced, sooner(claim_ms, lock_deadline_ms(bounced)));
        result = time_out(bounced);
    }
    /* An error is the system call's answer, and reaches it through the follower. With none here,
     * the second attempt finds it out for itself, unless it is the loss of the transaction. */
    const bool has_failed = result != -EINPROGRESS && result != CALL_REDO;
    const bool is_loss = result == -EDEADLK || result == -ETIMEDOUT;
    waiting->error = has_failed && (waiting->follower || is_loss) ? result : 0;
    if (has_failed && bounced->single)
        leave_queues(bounced);
    waiting->bounce = BOUNCE_GRANTED;
    suspend_leases(bounced, false);
    if (waiting->follower)
        wait_wake(waiting->follower);
    return park(bounced, now_ms + CLAIM_MS);
}

bool wait_wants_spare_node(struct call *call)
{
    struct call *bounced = find_bounced(call);
    const struct link *place = bounced ? bounced->spared_place : NULL;
    if (!place || place->directory != call->place.directory ||
        strcmp(place->name, call->place.name) != 0 || !find_current_bounced(call))
        return false;
    bounced->waiting.has_spare_node = true;
    return true;
}

int wait_follow_bounced(struct call *call)
{
    struct call *bounced = call->waiting.since_ms ? find_bounced(call) : find_current_bounced(call);
    if (!bounced)
        return 0;
    if (bounced->waiting.bounce == BOUNCE_WAITING) {
        bounced->waiting.follower = call;
        suspend_leases(bounced, false);
        call->waiting.awaited = AWAITS_BOUNCED;
        return -EAGAIN;
    }
    const int error = bounced->waiting.error;
    if (error)
        drop_bounced(bounced);
    return error;
}

static bool is_second_attempt(const struct call *call, const struct call *first)
{
    if (call->waiting.call_fingerprint)
        return true;
    /* An open may turn into a create, or the reverse; a GETATTR comes before anything. */
    if ((first->operation->is_opening && call->operation->is_opening) ||
        (!first->is_change && !first->operation->is_opening))
        return true;
    return call->operation == first->operation && strcmp(call->place.name, first->place.name) == 0;
}

int wait_take_over_bounced(struct call *call)
{
    struct call *first = find_bounced(call);
    if (!first || call->handle)
        return 0;
    /* Lookups and the like only lead up to the request that ends the system call. */
    const bool ends_system_call =
        call->is_change || call->operation->is_opening ||
        (call->operation == first->operation && call->node && !node_is_directory(call->node));
    first = ends_system_call ? find_current_bounced(call) : NULL;
    if (!first)
        return 0;
    int error = 0;
    if (is_second_attempt(call, first)) {
        call->waiting.is_retry = true;
        if (first->waiting.has_spare_node)
            call->spared_place =
                first->spared_place == &first->place ? &call->place : &call->other_place;
        error = first->waiting.error;
        if (call->is_change && first->waiting.bounce != BOUNCE_LAPSED) {
            unpark(first);
            call->single = first->single;
            call->waiting.since_ms = first->waiting.since_ms;
            first->single = NULL;
            first->waiting.bounce = BOUNCE_GRANTED;
        }
    }
    drop_bounced(first);
    return error;
}

/* ---- Deciding ---- */

/* Only a system call that names a path is started over, and the root has no parent to wait in. */
static bool can_bounce(const struct call *call)
{
    if (call->waiting.is_retry || call->thread == 0)
        return false;
    if (call->operation->kernel_lock == LOCKS_DIRECTORY)
        return true;
    struct proc_call system_call;
    return call->node->inode != ROOT_INODE && !call->waiting.in_place_since_ms &&
           !(proc_read_call(call->thread, &system_call) == 0 &&
             system_call.kind == PROC_CALL_ON_DESCRIPTOR);
}

static bool is_told_to_stop(struct call *call)
{
    if (!call->waiting.is_watching_interrupts) {
        call->waiting.is_watching_interrupts = true;
        fuse_req_interrupt_func(call->request, note_interrupt, call);
    }
    /* A wait for an advisory lock yields to any signal, as on other filesystems. */
    return call->waiting.is_interrupted && call->waiting.awaited != AWAITS_THAW &&
           (call->waiting.awaited == AWAITS_ADVISORY_LOCK || proc_is_told_to_stop(call->thread));
}

static int give_up(struct call *call, int error)
{
    struct call *bounced = call->waiting.awaited == AWAITS_BOUNCED ? find_bounced(call) : NULL;
    if (bounced)
        drop_bounced(bounced);
    leave_queues(call);
    return error;
}

static int wait_in_place(struct call *call)
{
    struct waiting *waiting = &call->waiting;
    const uint64_t now_ms = clock_now_ms();
    if (!waiting->in_place_since_ms)
        waiting->in_place_since_ms = now_ms;
    if (is_told_to_stop(call))
        return give_up(call, -EINTR);

    uint64_t due_ms = lock_deadline_ms(call);
    if (call->operation->kernel_lock == LOCKS_DIRECTORY && call->thread != 0 &&
        !waiting->call_fingerprint && now_ms < due_ms) {
        /* If this is a new system call that we mistook for a second attempt, the bounce works. */
        due_ms = sooner(due_ms, waiting->in_place_since_ms + UNSURE_IN_PLACE_MS);
        if (now_ms >= waiting->in_place_since_ms + UNSURE_IN_PLACE_MS)
            return bounce(call, true);
    } else if (locks_shared_node(call)) {
        due_ms = sooner(due_ms, waiting->in_place_since_ms + IN_PLACE_MS);
    } else if (call->node && call->operation->kernel_lock == LOCKS_NODE) {
        recall_retire(call->fs, call->node);
    }
    if (now_ms >= due_ms)
        return time_out(call);
    return park(call, waiting->is_interrupted ? sooner(due_ms, now_ms + SIGNAL_POLL_MS) : due_ms);
}

int wait_continue(struct call *call, int result)
{
    if (!call->request)
        return continue_rehearsal(call, result);
    if (call->fs->is_stopping)
        return give_up(call, -ENOTCONN);
    const int kept = keep_data(call);
    if (kept < 0)
        return give_up(call, kept);
    if (result == CALL_REDO && !call->waiting.is_retry && call->thread != 0)
        return bounce(call, false);
    if (result == CALL_REDO && view_is_active(call->view) && !call->view->is_read_only) {
        view_fail(call->view, EDEADLK, "others changed a path twice during one system call");
        return -EDEADLK;
    }
    if (result == CALL_REDO)
        return -ESTALE;
    if (!call->waiting.since_ms)
        call->waiting.since_ms = clock_now_ms();
    return locks_shared_node(call) && can_bounce(call) ? bounce(call, true) : wait_in_place(call);
}

void waits_run_ready(struct fs *fs)
{
    for (struct list *link; (link = list_pop(&fs->waits.ready));) {
        struct call *call = call_of(link);
        call->waiting.due_ms = 0;
        if (call->waiting.bounce <= BOUNCE_WAITING)
            call_run(call);
        else if (lapse(call) == 0)
            call_free(call);
    }
}

void wait_forget(struct call *call)
{
    unpark(call);
    if (call->waiting.bounce != BOUNCE_NONE) {
        table_remove(&call->fs->waits.bounced_by_thread, &call->waiting.by_thread);
        suspend_leases(call, false);
        if (call->waiting.follower)
            wait_wake(call->waiting.follower);
        return;
    }
    struct call *bounced = find_bounced(call);
    if (bounced && bounced->waiting.follower == call)
        bounced->waiting.follower = NULL;
}

void waits_stop(struct fs *fs)
{
    fs->is_stopping = true;
    while (!list_is_empty(&fs->waits.parked) || !list_is_empty(&fs->waits.ready)) {
        wake_due(fs);
        waits_run_ready(fs);
    }
}

void waits_destroy(struct fs *fs)
{
    table_clear(&fs->waits.by_txn);
    table_clear(&fs->waits.bounced_by_thread);
}
