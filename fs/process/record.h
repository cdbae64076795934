/*
 * Bindings in the image, so that a script whose daemon died under it does not carry on outside its
 * transaction after a remount. A record need only outlive the daemon, not a power cut, which ends
 * the script too; so none is ever flushed for its own sake.
 */
#ifndef FS_PROCESS_RECORD_H
#define FS_PROCESS_RECORD_H

#include "fs/process/binding.h"

enum {
    RECORD_IDENTITY_BYTES = PROC_BOOT_ID_BYTES + 16
};

/* Notes what ties records to this boot and this image: a copy of it must not adopt them. */
void records_init(struct fs *fs);

int record_write(struct fs *fs, struct binding *binding);
void record_delete(struct fs *fs, struct binding *binding);

/* Makes the view's commit delete its records. records_mark_deleted says that it has. */
int records_delete_with_commit(struct view *view);
void records_mark_deleted(struct view *view);

/* Attaches each surviving owner to a failed transaction, and counts the transactions found. */
int records_restore(struct fs *fs, uint64_t *count);

#endif
