/* The simulated disk: a current image, a durable one, and the writes that lie between them. */
#include "tests/support/sim_disk.h"

#include <assert.h>
#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

enum {
    PAGE_BYTES = 4096,
    SECTOR_BYTES = 512,
};

/* Never changed once made. */
struct sim_page {
    atomic_uint references;
    uint8_t bytes[PAGE_BYTES];
};

/* The part of one call that fell in one page, or a growth. */
struct sim_write {
    uint64_t call;
    uint64_t grown_bytes; /* 0 for a write */
    size_t index;
    struct sim_page *page; /* as it was afterwards */
    size_t first_sector;
    size_t end_sector;
};

/* The disk's own memory comes by a call that the tests of failing allocations leave alone. */
static void *resize_memory(void *memory, size_t count, size_t size_bytes)
{
    memory = reallocarray(memory, count ? count : 1, size_bytes);
    assert(memory);
    return memory;
}

static struct sim_page *share(struct sim_page *page)
{
    if (page)
        page->references++;
    return page;
}

static void release(struct sim_page *page)
{
    if (page && --page->references == 0)
        free(page);
}

static void image_resize(struct sim_image *image, uint64_t size_bytes)
{
    const size_t count = (size_bytes + PAGE_BYTES - 1) / PAGE_BYTES;
    if (count > image->page_capacity) {
        image->pages = resize_memory(image->pages, count, sizeof(struct sim_page *));
        memset(image->pages + image->page_capacity, 0,
               (count - image->page_capacity) * sizeof(struct sim_page *));
        image->page_capacity = count;
    }
    for (size_t index = count; index < image->page_capacity; index++) {
        release(image->pages[index]);
        image->pages[index] = NULL;
    }
    image->size_bytes = size_bytes;
}

static void image_copy(struct sim_image *image, const struct sim_image *source)
{
    image_resize(image, source->size_bytes);
    for (size_t index = 0; index < image->page_capacity; index++)
        image->pages[index] = share(source->pages[index]);
}

static void image_set(struct sim_image *image, size_t index, struct sim_page *page)
{
    struct sim_page *old = image->pages[index];
    image->pages[index] = share(page);
    release(old);
}

static void image_patch(struct sim_image *image, size_t index, size_t start, const uint8_t *bytes,
                        size_t size_bytes)
{
    struct sim_page *old = image->pages[index];
    if (!old && bytes[0] == 0 && memcmp(bytes, bytes + 1, size_bytes - 1) == 0)
        return;
    struct sim_page *page = resize_memory(NULL, 1, sizeof *page);
    atomic_init(&page->references, 1);
    if (old)
        memcpy(page->bytes, old->bytes, PAGE_BYTES);
    else
        memset(page->bytes, 0, PAGE_BYTES);
    memcpy(page->bytes + start, bytes, size_bytes);
    image->pages[index] = page;
    release(old);
}

static size_t part_bytes(uint64_t offset_bytes, size_t size_bytes)
{
    const size_t room = PAGE_BYTES - offset_bytes % PAGE_BYTES;
    return size_bytes < room ? size_bytes : room;
}

static void image_read(const struct sim_image *image, uint64_t offset_bytes, uint8_t *bytes,
                       size_t size_bytes)
{
    for (size_t part; size_bytes > 0; offset_bytes += part, bytes += part, size_bytes -= part) {
        const struct sim_page *page = image->pages[offset_bytes / PAGE_BYTES];
        part = part_bytes(offset_bytes, size_bytes);
        if (page)
            memcpy(bytes, page->bytes + offset_bytes % PAGE_BYTES, part);
        else
            memset(bytes, 0, part);
    }
}

static void add_pending(struct sim_disk *disk, struct sim_write write)
{
    if (disk->pending_count == disk->pending_capacity) {
        disk->pending_capacity = 2 * disk->pending_capacity + 16;
        disk->pending = resize_memory(disk->pending, disk->pending_capacity, sizeof write);
    }
    share(write.page);
    disk->pending[disk->pending_count++] = write;
}

/* ---- The device ---- */

static struct sim_disk *disk_of(struct device *device)
{
    return (struct sim_disk *)device;
}

/* Takes the lock, and says whether this call is the one to fail. */
static bool enter(struct sim_disk *disk, enum sim_call call)
{
    pthread_mutex_lock(&disk->lock);
    const bool fails = ++disk->calls[call] == disk->failing_call[call];
    disk->has_failed |= fails;
    return fails;
}

static void leave(struct sim_disk *disk, enum sim_call call)
{
    pthread_mutex_unlock(&disk->lock);
    if (disk->observe && call != SIM_READ)
        disk->observe(disk->context, call);
}

static int sim_read(struct device *device, uint64_t offset_bytes, void *bytes, size_t size_bytes)
{
    struct sim_disk *disk = disk_of(device);
    const bool fails =
        enter(disk, SIM_READ) || offset_bytes + size_bytes > disk->current.size_bytes;
    if (!fails)
        image_read(&disk->current, offset_bytes, bytes, size_bytes);
    leave(disk, SIM_READ);
    return fails ? -EIO : 0;
}

/* A write that fails still moves its first half. */
static int sim_write(struct device *device, uint64_t offset_bytes, const void *bytes,
                     size_t size_bytes)
{
    struct sim_disk *disk = disk_of(device);
    const bool fails = enter(disk, SIM_WRITE);
    const uint8_t *next = bytes;
    assert(offset_bytes + size_bytes <= disk->current.size_bytes);
    if (fails)
        size_bytes /= 2;
    for (size_t part; size_bytes > 0; offset_bytes += part, next += part, size_bytes -= part) {
        const size_t index = offset_bytes / PAGE_BYTES;
        const size_t start = offset_bytes % PAGE_BYTES;
        part = part_bytes(offset_bytes, size_bytes);
        image_patch(&disk->current, index, start, next, part);
        add_pending(disk, (struct sim_write){
                              .call = disk->calls[SIM_WRITE],
                              .index = index,
                              .page = disk->current.pages[index],
                              .first_sector = start / SECTOR_BYTES,
                              .end_sector = (start + part + SECTOR_BYTES - 1) / SECTOR_BYTES,
                          });
    }
    leave(disk, SIM_WRITE);
    return fails ? -EIO : 0;
}

static void make_durable(struct sim_disk *disk, size_t count)
{
    if (count == 0)
        return;
    for (const struct sim_write *write = disk->pending; write < disk->pending + count; write++) {
        if (write->grown_bytes)
            image_resize(&disk->durable, write->grown_bytes);
        else
            image_set(&disk->durable, write->index, write->page);
        release(write->page);
    }
    disk->pending_count -= count;
    memmove(disk->pending, disk->pending + count, disk->pending_count * sizeof *disk->pending);
}

/* Covers only what came before it began. The store never runs two at once. */
static int sim_flush(struct device *device)
{
    struct sim_disk *disk = disk_of(device);
    const bool fails = enter(disk, SIM_FLUSH);
    const bool is_ignored = fails || disk->calls[SIM_FLUSH] == disk->ignored_flush;
    const size_t count = is_ignored ? 0 : disk->pending_count;
    leave(disk, SIM_FLUSH);
    pthread_mutex_lock(&disk->lock);
    make_durable(disk, count);
    pthread_mutex_unlock(&disk->lock);
    return fails ? -EIO : 0;
}

static uint64_t sim_size_bytes(struct device *device)
{
    struct sim_disk *disk = disk_of(device);
    pthread_mutex_lock(&disk->lock);
    const uint64_t size_bytes = disk->current.size_bytes;
    pthread_mutex_unlock(&disk->lock);
    return size_bytes;
}

static int sim_grow(struct device *device, uint64_t size_bytes)
{
    struct sim_disk *disk = disk_of(device);
    if (size_bytes <= sim_size_bytes(device))
        return 0;
    const int error = enter(disk, SIM_GROW)               ? -EIO
                      : size_bytes > disk->capacity_bytes ? -ENOSPC
                                                          : 0;
    if (!error) {
        image_resize(&disk->current, size_bytes);
        add_pending(disk, (struct sim_write){.grown_bytes = size_bytes});
    }
    leave(disk, SIM_GROW);
    return error;
}

static uint64_t sim_capacity_bytes(struct device *device)
{
    return disk_of(device)->capacity_bytes;
}

static void sim_close(struct device *device)
{
    sim_disk_free(disk_of(device));
}

static const struct device_operations sim_operations = {
    .read = sim_read,
    .write = sim_write,
    .flush = sim_flush,
    .size_bytes = sim_size_bytes,
    .grow = sim_grow,
    .capacity_bytes = sim_capacity_bytes,
    .close = sim_close,
};

struct sim_disk *sim_disk_new(uint64_t capacity_bytes)
{
    struct sim_disk *disk = resize_memory(NULL, 1, sizeof *disk);
    *disk =
        (struct sim_disk){.device.operations = &sim_operations, .capacity_bytes = capacity_bytes};
    pthread_mutex_init(&disk->lock, NULL);
    return disk;
}

void sim_disk_free(struct sim_disk *disk)
{
    image_resize(&disk->current, 0);
    image_resize(&disk->durable, 0);
    for (size_t index = 0; index < disk->pending_count; index++)
        release(disk->pending[index].page);
    pthread_mutex_destroy(&disk->lock);
    free(disk->current.pages);
    free(disk->durable.pages);
    free(disk->pending);
    free(disk);
}

/* ---- Cuts ---- */

static void land_sectors(struct sim_image *image, const struct sim_write *write, bool garbles,
                         struct dice *dice)
{
    uint8_t bytes[PAGE_BYTES];
    image_read(image, write->index * PAGE_BYTES, bytes, PAGE_BYTES);
    for (size_t sector = write->first_sector; sector < write->end_sector; sector++) {
        uint8_t *target = bytes + sector * SECTOR_BYTES;
        if (dice_one_in(dice, 2))
            continue;
        if (garbles && dice_one_in(dice, 2))
            dice_fill(dice, target, SECTOR_BYTES);
        else if (write->page)
            memcpy(target, write->page->bytes + sector * SECTOR_BYTES, SECTOR_BYTES);
        else
            memset(target, 0, SECTOR_BYTES);
    }
    image_patch(image, write->index, 0, bytes, PAGE_BYTES);
}

static void land_pending(struct sim_image *image, const struct sim_disk *disk, enum sim_cut cut,
                         struct dice *dice)
{
    const size_t dropped = dice_below(dice, disk->pending_count);
    const uint32_t rarity = 1 + dice_below(dice, 4); /* of the writes that go wrong */
    for (size_t index = 0; index < disk->pending_count; index++) {
        const struct sim_write *write = &disk->pending[index];
        const bool is_whole = cut == SIM_CUT_KEEP_LAST
                                  ? write->grown_bytes || write->call == disk->calls[SIM_WRITE]
                              : cut == SIM_CUT_DROP_ONE ? index != dropped
                              : cut == SIM_CUT_REORDER  ? !dice_one_in(dice, rarity + 1)
                                                        : !dice_one_in(dice, rarity);
        if (write->grown_bytes) {
            if (is_whole)
                image_resize(image, write->grown_bytes);
        } else if (write->index * PAGE_BYTES >= image->size_bytes) {
            continue;
        } else if (is_whole) {
            image_set(image, write->index, write->page);
        } else if (cut >= SIM_CUT_TEAR) {
            land_sectors(image, write, cut == SIM_CUT_GARBLE, dice);
        }
    }
}

struct sim_disk *sim_disk_cut(struct sim_disk *disk, enum sim_cut cut, struct dice *dice)
{
    struct sim_disk *after = sim_disk_new(disk->capacity_bytes);
    after->device.has_fixed_size = disk->device.has_fixed_size;
    pthread_mutex_lock(&disk->lock);
    image_copy(&after->durable, &disk->durable);
    if (cut == SIM_CUT_KILL) {
        for (size_t index = 0; index < disk->pending_count; index++)
            add_pending(after, disk->pending[index]);
        after->calls[SIM_WRITE] = disk->calls[SIM_WRITE];
    } else if (cut != SIM_CUT_DROP_ALL && disk->pending_count > 0) {
        land_pending(&after->durable, disk, cut, dice);
    }
    image_copy(&after->current, cut == SIM_CUT_KILL ? &disk->current : &after->durable);
    pthread_mutex_unlock(&disk->lock);
    return after;
}

/* ---- Behind the store's back ---- */

void sim_disk_peek(struct sim_disk *disk, uint64_t offset_bytes, void *bytes, size_t size_bytes)
{
    assert(offset_bytes + size_bytes <= disk->current.size_bytes);
    image_read(&disk->current, offset_bytes, bytes, size_bytes);
}

void sim_disk_poke(struct sim_disk *disk, uint64_t offset_bytes, const void *bytes,
                   size_t size_bytes)
{
    const uint8_t *next = bytes;
    assert(offset_bytes + size_bytes <= disk->current.size_bytes);
    make_durable(disk, disk->pending_count);
    for (size_t part; size_bytes > 0; offset_bytes += part, next += part, size_bytes -= part) {
        const size_t index = offset_bytes / PAGE_BYTES;
        part = part_bytes(offset_bytes, size_bytes);
        image_patch(&disk->current, index, offset_bytes % PAGE_BYTES, next, part);
        image_set(&disk->durable, index, disk->current.pages[index]);
    }
}

void sim_disk_flip(struct sim_disk *disk, uint64_t offset_bytes)
{
    uint8_t byte;
    sim_disk_peek(disk, offset_bytes, &byte, 1);
    byte ^= 1;
    sim_disk_poke(disk, offset_bytes, &byte, 1);
}

void sim_disk_resize(struct sim_disk *disk, uint64_t size_bytes)
{
    make_durable(disk, disk->pending_count);
    image_resize(&disk->current, size_bytes);
    image_resize(&disk->durable, size_bytes);
}
