/*
 * Calls that wait. None blocks a thread: it is parked, and run again when woken.
 *
 * The kernel keeps locks of its own while it waits for us, which no deadlock detector sees. A
 * change to a directory would keep the holder of our lock out of that directory, so it is
 * *bounced*: its locks are queued and it is answered ESTALE, which makes the kernel drop its locks
 * and start the system call over, once. We have taken back the directory's attributes, so the
 * thread's next request is a harmless GETATTR. That *follower* is parked, while the bounced call
 * lives on without its request and rehearses until it has every lock. When the change then comes
 * again, it takes those locks over.
 *
 * A write to a file keeps only that node locked. It waits in place, and its node is retired, so
 * that those who come by name get another.
 */
#ifndef FS_KERNEL_WAIT_H
#define FS_KERNEL_WAIT_H

#include "fs/kernel/call.h"
#include "fs/kernel/loop.h"

struct waits {
    struct list parked;
    struct list ready;
    struct table by_txn;
    struct table bounced_by_thread;
    struct timer timer;
};

void waits_init(struct fs *fs);

/* Ends every wait with an error, now and from now on. */
void waits_stop(struct fs *fs);
void waits_destroy(struct fs *fs);

/*
 * Goes on from an operation's `result` of -EAGAIN or CALL_REDO, or from any rehearsal. Says
 * CALL_HANDED_OVER, or how the call ends: a negative errno, or 0 if there is nobody to answer.
 */
int wait_continue(struct call *call, int result);

/* Takes a call that is being freed out of every list. */
void wait_forget(struct call *call);

void wait_wake(struct call *call);
void waits_wake(struct fs *fs, const struct txn *txn);

/* Wakes all that await this; those that await an advisory lock, only on `inode`. */
void waits_wake_awaiting(struct fs *fs, enum awaited awaited, uint64_t inode);

void waits_run_ready(struct fs *fs);

/* Whether the thread is in the second attempt at a system call. */
bool wait_is_redoing(const struct call *call);

/* For a LOOKUP: whether it is for the removal of a directory whose usual node must live on. */
bool wait_wants_spare_node(struct call *call);

/* For a directory's GETATTR: -EAGAIN to be a follower, 0 to go on, or the bounced call's error. */
int wait_follow_bounced(struct call *call);

/* The thread has moved on to a control word, so no second attempt is to come. */
void wait_drop_bounced(struct call *call);

/* For any new call: if it is the second attempt, it takes over from the first. */
int wait_take_over_bounced(struct call *call);

#endif
