/* Encoding superblocks, and telling an image from an empty device and from anything else. */
#include "recovery/image/superblock.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

/* All within the first sector, so that a disk that writes sectors whole never tears a copy. */
enum {
    AT_VERSION = 8,
    AT_PAGE_BYTES = 12,
    AT_CHECKSUM = 16,
    AT_SALT = 24,
    AT_GENERATION = 32,
    AT_EPOCH = 40,
    AT_IS_CLEAN = 48,
    AT_MAP_SLOT = 52,
    AT_PAGE_COUNT = 56,
    AT_LOG_PAGES = 64,
    AT_LOG_START = 72,
    AT_LOG_CHAIN = 80,
    AT_SEQUENCE = 88,
    AT_NAMED_SEQUENCE = 96,
    AT_ROOT = 104,
    AT_CATALOG = 128,
    AT_MAP_GROUPS = 152,
    AT_MAP_CHECKSUM = 160,

    /* Other filesystems leave their first pages zero, but not this many. */
    EMPTY_PROBE_BYTES = 1 << 20,
};

static const uint8_t magic[8] = {0x89, 't', 'x', 'n', 'f', 's', '\r', '\n'};
const char superblock_format_mark[27] = "\x89txnfs format in progress\n";

int image_explain(char message[STORE_MESSAGE_BYTES], int error, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message, STORE_MESSAGE_BYTES, format, arguments);
    va_end(arguments);
    return error;
}

void superblock_encode(const struct superblock *superblock, uint8_t bytes[STORE_PAGE_BYTES])
{
    memset(bytes, 0, STORE_PAGE_BYTES);
    memcpy(bytes, magic, sizeof magic);
    put_le32(bytes + AT_VERSION, STORE_FORMAT_VERSION);
    put_le32(bytes + AT_PAGE_BYTES, STORE_PAGE_BYTES);
    put_le64(bytes + AT_SALT, superblock->salt);
    put_le64(bytes + AT_GENERATION, superblock->generation);
    put_le64(bytes + AT_EPOCH, superblock->epoch);
    put_le32(bytes + AT_IS_CLEAN, superblock->is_clean);
    put_le32(bytes + AT_MAP_SLOT, superblock->map.slot);
    put_le64(bytes + AT_PAGE_COUNT, superblock->page_count);
    put_le64(bytes + AT_LOG_PAGES, superblock->log_pages);
    put_le64(bytes + AT_LOG_START, superblock->log_start);
    put_le64(bytes + AT_LOG_CHAIN, superblock->log_chain);
    put_le64(bytes + AT_SEQUENCE, superblock->sequence);
    put_le64(bytes + AT_NAMED_SEQUENCE, superblock->named_sequence);
    pointer_encode(bytes + AT_ROOT, &superblock->root);
    pointer_encode(bytes + AT_CATALOG, &superblock->catalog);
    put_le64(bytes + AT_MAP_GROUPS, superblock->map.group_count);
    put_le64(bytes + AT_MAP_CHECKSUM, superblock->map.checksum);
    put_le64(bytes + AT_CHECKSUM, image_page_checksum(bytes));
}

int superblock_write(struct device *device, unsigned copy, const struct superblock *superblock)
{
    uint8_t bytes[STORE_PAGE_BYTES];
    superblock_encode(superblock, bytes);
    return image_write_pages(device, copy, bytes, 1);
}

static bool root_is_sane(const struct superblock *superblock, const struct pointer *root)
{
    return root->page < superblock->page_count && root->birth <= superblock->sequence;
}

static bool is_sane(const struct superblock *superblock)
{
    return superblock->log_pages >= LOG_MIN_PAGES && superblock->log_pages <= LOG_MAX_PAGES &&
           superblock->page_count > LOG_FIRST_PAGE + superblock->log_pages &&
           superblock->page_count <= IMAGE_MAX_PAGES &&
           superblock->log_start % STORE_PAGE_BYTES == 0 && superblock->log_start < SEQUENCE_MAX &&
           superblock->sequence < SEQUENCE_MAX && superblock->generation < SEQUENCE_MAX &&
           superblock->named_sequence <= superblock->sequence && superblock->map.slot <= 1 &&
           superblock->map.group_count <=
               round_up_to(superblock->page_count, GROUP_PAGES) / GROUP_PAGES &&
           root_is_sane(superblock, &superblock->root) &&
           root_is_sane(superblock, &superblock->catalog);
}

/* Zeroes the checksum field in `bytes`. */
static enum superblock_state decode(uint8_t *bytes, struct superblock *superblock)
{
    /* One wrong byte is damage: calling the image foreign would invite its owner to erase it. */
    size_t wrong_bytes = 0;
    for (size_t at = 0; at < sizeof magic; at++)
        wrong_bytes += bytes[at] != magic[at];
    if (wrong_bytes > 0)
        return wrong_bytes == 1 ? SUPERBLOCK_DAMAGED : SUPERBLOCK_FOREIGN;
    const uint64_t checksum = get_le64(bytes + AT_CHECKSUM);
    put_le64(bytes + AT_CHECKSUM, 0);
    if (checksum != image_page_checksum(bytes))
        return SUPERBLOCK_DAMAGED;
    if (get_le32(bytes + AT_VERSION) > STORE_FORMAT_VERSION)
        return SUPERBLOCK_NEWER;
    *superblock = (struct superblock){
        .salt = get_le64(bytes + AT_SALT),
        .generation = get_le64(bytes + AT_GENERATION),
        .epoch = get_le64(bytes + AT_EPOCH),
        .is_clean = get_le32(bytes + AT_IS_CLEAN) != 0,
        .page_count = get_le64(bytes + AT_PAGE_COUNT),
        .log_pages = get_le64(bytes + AT_LOG_PAGES),
        .log_start = get_le64(bytes + AT_LOG_START),
        .log_chain = get_le64(bytes + AT_LOG_CHAIN),
        .sequence = get_le64(bytes + AT_SEQUENCE),
        .named_sequence = get_le64(bytes + AT_NAMED_SEQUENCE),
        .root = pointer_decode(bytes + AT_ROOT),
        .catalog = pointer_decode(bytes + AT_CATALOG),
        .map = {.group_count = get_le64(bytes + AT_MAP_GROUPS),
                .checksum = get_le64(bytes + AT_MAP_CHECKSUM),
                .slot = get_le32(bytes + AT_MAP_SLOT)},
    };
    const bool is_ours = get_le32(bytes + AT_VERSION) == STORE_FORMAT_VERSION &&
                         get_le32(bytes + AT_PAGE_BYTES) == STORE_PAGE_BYTES;
    return is_ours && is_sane(superblock) ? SUPERBLOCK_VALID : SUPERBLOCK_DAMAGED;
}

/* What lies past the device's end reads as zeros. */
static int read_padded(struct device *device, uint64_t offset_bytes, uint8_t *bytes)
{
    const uint64_t size_bytes = device->operations->size_bytes(device);
    memset(bytes, 0, STORE_PAGE_BYTES);
    if (offset_bytes >= size_bytes)
        return 0;
    return device->operations->read(device, offset_bytes, bytes,
                                    smaller_of(STORE_PAGE_BYTES, size_bytes - offset_bytes));
}

static int explain_unreadable(char *message, int error)
{
    return image_explain(message, -EIO, "the image cannot be read (%s); check the disk it is on",
                         strerror(-error));
}

/* A file of zeros is someone's data, unless it has the odd length of a format's first step. */
static int explain_foreign(struct device *device, char *message)
{
    const uint64_t size_bytes = device->operations->size_bytes(device);
    bool is_empty =
        device->has_fixed_size || size_bytes == 0 || size_bytes == sizeof superblock_format_mark;
    for (uint64_t offset = 0; is_empty && offset < smaller_of(size_bytes, EMPTY_PROBE_BYTES);
         offset += STORE_PAGE_BYTES) {
        uint8_t bytes[STORE_PAGE_BYTES];
        const int error = read_padded(device, offset, bytes);
        if (error)
            return explain_unreadable(message, error);
        is_empty = image_is_zero(bytes, sizeof bytes);
    }
    if (is_empty)
        return image_explain(message, -ENODATA, "the image is empty; mount it or run txnfs mkfs");
    return image_explain(message, -EMEDIUMTYPE,
                         "not a txnfs image; check the path, or erase it with txnfs mkfs --force");
}

static int explain_newer(char *message, uint32_t version)
{
    return image_explain(message, -EPROTONOSUPPORT,
                         "the image has format version %" PRIu32
                         ", newer than this program's %d; upgrade txnfs",
                         version, STORE_FORMAT_VERSION);
}

static int explain_no_copy(struct device *device, const struct superblock_pair *pair, char *message)
{
    if (pair->states[0] == SUPERBLOCK_FOREIGN && pair->states[1] == SUPERBLOCK_FOREIGN)
        return explain_foreign(device, message);
    if (device->operations->size_bytes(device) < SUPERBLOCK_COPIES * STORE_PAGE_BYTES)
        return image_explain(message, -EIO, "the image is truncated; restore it from a backup");
    return image_explain(message, -EIO,
                         "both superblocks are damaged; restore the image from a backup");
}

int superblock_read_pair(struct device *device, struct superblock_pair *pair,
                         char message[STORE_MESSAGE_BYTES])
{
    uint32_t versions[SUPERBLOCK_COPIES] = {0};
    int read_error = 0;
    *pair = (struct superblock_pair){0};
    for (unsigned copy = 0; copy < SUPERBLOCK_COPIES; copy++) {
        uint8_t bytes[STORE_PAGE_BYTES];
        const int error = read_padded(device, copy * STORE_PAGE_BYTES, bytes);
        if (error) {
            read_error = error;
            pair->states[copy] = SUPERBLOCK_UNREADABLE;
            continue;
        }
        if (copy == 0 && memcmp(bytes, superblock_format_mark, sizeof superblock_format_mark) == 0)
            return image_explain(message, -ENODATA,
                                 "formatting never finished; mount the image or run txnfs mkfs");
        pair->states[copy] = decode(bytes, &pair->copies[copy]);
        if (pair->states[copy] != SUPERBLOCK_FOREIGN)
            versions[copy] = get_le32(bytes + AT_VERSION);
        if (pair->states[copy] == SUPERBLOCK_NEWER)
            return explain_newer(message, versions[copy]);
    }
    pair->newest = pair->states[0] != SUPERBLOCK_VALID ||
                   (pair->states[1] == SUPERBLOCK_VALID &&
                    pair->copies[1].generation > pair->copies[0].generation);
    if (pair->states[pair->newest] == SUPERBLOCK_VALID)
        return 0;
    if (read_error)
        return explain_unreadable(message, read_error);
    /* A later format may checksum its superblock in another way. Damage would not agree. */
    if (versions[0] > STORE_FORMAT_VERSION && versions[0] == versions[1])
        return explain_newer(message, versions[0]);
    return explain_no_copy(device, pair, message);
}
