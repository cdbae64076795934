/* Copying one inode out of a tree that may be damaged, into a file of the host. */
#ifndef FS_IMAGE_EXTRACT_H
#define FS_IMAGE_EXTRACT_H

#include "fs/tree/tree.h"

struct extract {
    const struct tree *tree; /* without a transaction */
    struct inode inode;
    bool is_guessed; /* the attributes are lost: only the number and type are known */
    /* Hears what could not be copied, in words. */
    void (*lose)(void *context, const char *message);
    void (*advance)(void *context, uint64_t pages);
    void *context;
};

/* Sets `inode` and `is_guessed`. `type` is what a directory entry says, or 0. */
void extract_identify(struct extract *extract, uint64_t number, uint32_t type);

/*
 * Makes a file that is no directory, never over another, with its holes and attributes. Returns 0,
 * 1 if it has zeros in place of lost content, or a negative errno, when nothing has been made.
 */
int extract_file(const struct extract *extract, int directory, const char *name);

/* Sets the owner, extended attributes, mode and times, as far as the caller is allowed to. */
void extract_attributes(const struct extract *extract, int directory, const char *name);

#endif
