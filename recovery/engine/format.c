/*
 * Making an empty store. Page 0 is marked first and replaced last, so a format that is cut short
 * leaves the old contents, or something known to be worthless, or the new store.
 */
#include "recovery/engine/engine.h"

#include <sys/random.h>

enum {
    DEFAULT_LOG_PAGES = 2048,
    LOG_SHARE = 8,         /* of a small image: 1 in this many pages */
    WORKING_MIN_PAGES = 16 /* beyond the reserve */
};

static int plan(struct device *device, const struct store_options *options,
                struct superblock *superblock)
{
    const uint64_t device_pages = device->operations->capacity_bytes(device) / STORE_PAGE_BYTES;
    const uint64_t limit = smaller_of(device_pages, store_max_pages(options));
    const uint64_t wanted = options->log_bytes ? options->log_bytes / STORE_PAGE_BYTES
                                               : smaller_of(limit / LOG_SHARE, DEFAULT_LOG_PAGES);
    const uint64_t log_pages = smaller_of(larger_of(wanted, LOG_MIN_PAGES), LOG_MAX_PAGES);
    const uint64_t fixed_pages = LOG_FIRST_PAGE + log_pages;
    const uint64_t least = fixed_pages + store_reserve_pages(fixed_pages) + WORKING_MIN_PAGES;
    if (limit < least)
        return -ENOSPC;
    /* A nearly full host keeps half of its room. */
    const uint64_t first = smaller_of(fixed_pages + store_growth_pages(options), device_pages / 2);
    *superblock = (struct superblock){
        .generation = 1,
        .is_clean = true,
        .page_count = smaller_of(larger_of(first, least), limit),
        .log_pages = log_pages,
    };
    return getrandom(&superblock->salt, sizeof superblock->salt, 0) < 0 ? -errno : 0;
}

static int mark(struct device *device)
{
    const struct device_operations *operations = device->operations;
    int error = 0;
    if (operations->size_bytes(device) < sizeof superblock_format_mark)
        error = operations->grow(device, sizeof superblock_format_mark);
    if (!error)
        error = operations->write(device, 0, superblock_format_mark, sizeof superblock_format_mark);
    return error ? error : operations->flush(device);
}

/*
 * The log is written out, not just allocated, so that flushing a record touches none of the
 * host's metadata. Block by block, since the host caches a file in pieces as large as the writes
 * that filled them, and a small write to a large piece is slow.
 */
static int write_body(struct device *device, const struct superblock *superblock)
{
    static const uint8_t zeros[STORE_PAGE_BYTES];
    int error = device->operations->grow(device, superblock->page_count * STORE_PAGE_BYTES);
    for (uint64_t page = SUPERBLOCK_COPIES; !error && page < LOG_FIRST_PAGE + superblock->log_pages;
         page++)
        error = image_write_pages(device, page, zeros, 1);
    if (!error)
        error = superblock_write(device, 1, superblock);
    return error ? error : device->operations->flush(device);
}

int store_format(struct device *device, const struct store_options *options)
{
    struct superblock superblock;
    int error = options->read_only ? -EROFS : plan(device, options, &superblock);
    if (!error)
        error = mark(device);
    if (!error)
        error = write_body(device, &superblock);
    if (!error)
        error = superblock_write(device, 0, &superblock);
    return error ? error : device->operations->flush(device);
}
