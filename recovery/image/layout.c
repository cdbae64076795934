/* Checksums, and moving whole pages to and from the device. */
#include "recovery/image/layout.h"

#include <xxhash.h>
#if defined(__x86_64__) && __has_include(<xxh_x86dispatch.h>)
#include <xxh_x86dispatch.h> /* the same function, on the widest vectors that the processor has */
#endif

uint64_t image_checksum(const void *bytes, size_t size_bytes, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes, size_bytes, seed);
}

uint64_t image_page_checksum(const void *bytes)
{
    return XXH3_64bits(bytes, STORE_PAGE_BYTES);
}

bool image_is_zero(const uint8_t *bytes, size_t size_bytes)
{
    return size_bytes == 0 || (bytes[0] == 0 && memcmp(bytes, bytes + 1, size_bytes - 1) == 0);
}

int image_write_pages(struct device *device, uint64_t page, const void *bytes, size_t count)
{
    return device->operations->write(device, page * STORE_PAGE_BYTES, bytes,
                                     count * STORE_PAGE_BYTES);
}

size_t image_run_length(const struct store_ref *refs, size_t count)
{
    size_t length = 1;
    while (length < count && refs[length].page == refs[0].page + length)
        length++;
    return length;
}

static int read_run(struct device *device, const struct store_ref *refs, size_t count,
                    uint8_t *bytes)
{
    if (refs[0].page >= IMAGE_MAX_PAGES)
        return -EDAMAGED;
    const uint64_t offset_bytes = refs[0].page * STORE_PAGE_BYTES;
    const size_t size_bytes = count * STORE_PAGE_BYTES;
    if (offset_bytes + size_bytes > device->operations->size_bytes(device))
        return -EDAMAGED;
    const int error = device->operations->read(device, offset_bytes, bytes, size_bytes);
    if (error)
        return error == -EDAMAGED ? -EIO : error;
    for (size_t index = 0; index < count; index++)
        if (image_page_checksum(bytes + index * STORE_PAGE_BYTES) != refs[index].checksum)
            return -EDAMAGED;
    return 0;
}

int image_read_page(struct device *device, uint64_t page, uint64_t checksum, void *bytes)
{
    return read_run(device, &(struct store_ref){page, checksum}, 1, bytes);
}

int image_read_refs(struct device *device, const struct store_ref *refs, size_t count, void *bytes)
{
    for (size_t done = 0; done < count;) {
        uint8_t *target = (uint8_t *)bytes + done * STORE_PAGE_BYTES;
        if (refs[done].page == 0) {
            memset(target, 0, STORE_PAGE_BYTES);
            done++;
            continue;
        }
        const size_t length = image_run_length(refs + done, count - done);
        const int error = read_run(device, refs + done, length, target);
        if (error)
            return error;
        done += length;
    }
    return 0;
}
