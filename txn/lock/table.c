/*
 * A request waits exactly while a holder or an earlier waiter has a right that blocks it (T5).
 * Granting and lock_find_blocker apply that one rule, so the wait-for graph hides no wait.
 */
#include "txn/lock/table.h"

#include <assert.h>

uint16_t lock_conflicts(uint16_t rights)
{
    static const uint16_t CONFLICTS[LOCK_RIGHT_COUNT] = {
        LOCK_WRITES_ALL,  /* with LOCK_READS_PART */
        LOCK_READS_ALL,   /* with LOCK_WRITES_PART */
        LOCK_WRITES_PART, /* with LOCK_READS_ALL */
        LOCK_READS_PART,  /* with LOCK_WRITES_ALL */
    };
    uint16_t conflicts = 0;
    for (unsigned bit = 0; bit < LOCK_RIGHT_COUNT; bit++)
        if (rights & (1U << bit))
            conflicts |= CONFLICTS[bit];
    return conflicts;
}

void lock_head_init(struct lock_head *head)
{
    *head = (struct lock_head){0};
    list_init(&head->locks);
    list_init(&head->queue);
}

void lock_owner_init(struct lock_owner *owner)
{
    *owner = (struct lock_owner){0};
    list_init(&owner->requests);
}

void lock_attach(struct lock *lock, struct lock_head *head, struct lock_owner *owner)
{
    *lock = (struct lock){.head = head, .owner = owner};
    list_append(&head->locks, &lock->link);
}

void lock_detach(struct lock *lock)
{
    assert(!lock->rights);
    list_remove(&lock->link);
}

static bool is_held_beside(const struct lock_head *head, unsigned rights, unsigned own)
{
    for (; rights; rights &= rights - 1) {
        const int bit = __builtin_ctz(rights);
        if (head->counts[bit] > ((own >> bit) & 1))
            return true;
    }
    return false;
}

bool lock_is_held(const struct lock_head *head, uint16_t rights)
{
    return is_held_beside(head, rights, 0);
}

void lock_set_rights(struct lock *lock, uint16_t rights)
{
    struct lock_head *head = lock->head;
    for (unsigned changed = lock->rights ^ rights; changed; changed &= changed - 1) {
        const int bit = __builtin_ctz(changed);
        if ((rights >> bit) & 1)
            head->counts[bit]++;
        else
            head->counts[bit]--;
    }
    if (!rights != !lock->rights) {
        list_remove(&lock->link);
        list_append(rights ? head->locks.next : &head->locks, &lock->link);
    }
    lock->rights = rights;
}

static struct lock_request *request_of(struct list *link)
{
    return CONTAINER_OF(link, struct lock_request, queue_link);
}

/* Where a request that is in no queue would go: the link that would follow it. */
static struct list *find_position(const struct lock_request *request)
{
    struct list *queue = &request->lock->head->queue;
    struct list *position = queue;
    while (position->previous != queue && request_of(position->previous)->place > request->place)
        position = position->previous;
    if (request->manner != LOCK_UPGRADE)
        return position;

    for (struct list *link = position->previous; link != queue; link = link->previous) {
        /* Asking again gives the answer that the queued request has. */
        if (request_of(link)->lock == request->lock)
            return link;
        if (request_of(link)->blocked_by & request->lock->rights)
            position = link;
    }
    return position;
}

void lock_enqueue(struct lock_request *request)
{
    struct list *position = find_position(request);
    if (position != &request->lock->head->queue && request_of(position)->place < request->place)
        request->place = request_of(position)->place;
    list_append(position, &request->queue_link);
    list_append(&request->lock->owner->requests, &request->owner_link);
    request->is_queued = true;
}

void lock_dequeue(struct lock_request *request)
{
    list_remove(&request->queue_link);
    list_remove(&request->owner_link);
    request->is_queued = false;
}

bool lock_passes_waiters(const struct lock_request *request)
{
    return request->manner == LOCK_PASSES_ALL ||
           (request->manner == LOCK_PASSES_HOLD && lock_is_held(request->lock->head, LOCK_HOLD));
}

static bool holder_blocks(const struct lock *holder, const struct lock_request *request)
{
    const struct lock_owner *owner = request->lock->owner;
    return holder->owner != owner && (holder->rights & request->blocked_by) &&
           (!owner->rank || holder->owner->rank <= owner->rank);
}

typedef bool accept_function(void *context, struct lock_owner *blocker, bool is_holder);

static struct lock_owner *find_holder(const struct lock_request *request, accept_function *accept,
                                      void *context)
{
    const struct lock *own = request->lock;
    if (!is_held_beside(own->head, request->blocked_by, own->rights))
        return NULL;
    LIST_EACH (link, &own->head->locks) {
        const struct lock *holder = CONTAINER_OF(link, struct lock, link);
        if (!holder->rights)
            break;
        if (holder_blocks(holder, request) && accept(context, holder->owner, true))
            return holder->owner;
    }
    return NULL;
}

static struct lock_owner *find_waiter(const struct lock_request *request, accept_function *accept,
                                      void *context)
{
    if (lock_passes_waiters(request))
        return NULL;
    const struct list *end = request->is_queued ? &request->queue_link : find_position(request);
    for (struct list *link = request->lock->head->queue.next; link != end; link = link->next) {
        const struct lock_request *ahead = request_of(link);
        if (ahead->lock != request->lock && (ahead->rights & request->blocked_by) &&
            !holder_blocks(ahead->lock, request) && accept(context, ahead->lock->owner, false))
            return ahead->lock->owner;
    }
    return NULL;
}

struct lock_owner *lock_find_blocker(const struct lock_request *request, accept_function *accept,
                                     void *context)
{
    struct lock_owner *holder = find_holder(request, accept, context);
    return holder ? holder : find_waiter(request, accept, context);
}

static bool accept_any(void *context, struct lock_owner *blocker, bool is_holder)
{
    (void)context;
    (void)blocker;
    (void)is_holder;
    return true;
}

bool lock_is_blocked(const struct lock_request *request)
{
    return lock_find_blocker(request, accept_any, NULL) != NULL;
}

void lock_grant_waiters(struct lock_head *head, struct list *granted)
{
    uint16_t awaited = 0;
    LIST_EACH_SAFE (link, &head->queue) {
        struct lock_request *request = request_of(link);
        if (request->manner == LOCK_KEEPS_PLACE ||
            ((awaited & request->blocked_by) && !lock_passes_waiters(request)) ||
            find_holder(request, accept_any, NULL)) {
            awaited |= request->rights;
            continue;
        }
        lock_dequeue(request);
        lock_set_rights(request->lock, request->lock->rights | request->rights);
        list_append(granted, &request->queue_link);
    }
}
