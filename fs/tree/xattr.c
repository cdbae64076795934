#include "fs/tree/xattr.h"

#include "recovery/base/codec.h"
#include "recovery/key.h"

#include <errno.h>
#include <stdlib.h>

enum {
    LENGTH_BYTES = 4
};

static size_t pages_for(size_t size_bytes)
{
    if (LENGTH_BYTES + size_bytes <= STORE_INLINE_MAX_BYTES)
        return 0;
    return (size_bytes + STORE_PAGE_BYTES - 1) / STORE_PAGE_BYTES;
}

int xattr_read(const struct tree *tree, uint64_t inode, const char *name, uint8_t *bytes,
               size_t *size_bytes)
{
    struct store_key key;
    struct store_value value;
    schema_xattr(&key, inode, name);
    const int result = tree_get(tree, &key, &value);
    if (result < 0)
        return result == -ENOENT ? -ENODATA : result;
    if (value.size_bytes < LENGTH_BYTES || get_le32(value.bytes) > XATTR_MAX_BYTES)
        return -EIO;
    *size_bytes = get_le32(value.bytes);
    const size_t pages = pages_for(*size_bytes);
    if (value.size_bytes != LENGTH_BYTES + (pages ? 0 : *size_bytes))
        return -EIO;
    if (bytes && pages)
        return store_read_pages(tree->store, value.refs, pages, bytes);
    if (bytes)
        memcpy(bytes, value.bytes + LENGTH_BYTES, *size_bytes);
    return 0;
}

int xattr_write(struct tree *tree, uint64_t inode, const char *name, const uint8_t *bytes,
                size_t size_bytes)
{
    struct store_key key;
    struct store_value value;
    schema_xattr(&key, inode, name);
    put_le32(value.bytes, (uint32_t)size_bytes);
    const size_t pages = pages_for(size_bytes);
    if (pages == 0) {
        if (size_bytes > 0)
            memcpy(value.bytes + LENGTH_BYTES, bytes, size_bytes);
        return tree_put(tree, &key, value.bytes, LENGTH_BYTES + size_bytes);
    }

    uint8_t *padded = calloc(pages, STORE_PAGE_BYTES);
    if (!padded)
        return -ENOMEM;
    memcpy(padded, bytes, size_bytes);
    const int result = store_write_pages(tree->store, padded, pages, false, value.refs);
    free(padded);
    const struct store_change change = {.kind = STORE_PUT,
                                        .key = key.bytes,
                                        .key_size_bytes = key.size_bytes,
                                        .bytes = value.bytes,
                                        .size_bytes = LENGTH_BYTES,
                                        .new_mask = (uint16_t)((1U << pages) - 1),
                                        .refs = value.refs};
    return result < 0 ? result : txn_write(tree->txn, &change);
}

int xattr_remove(struct tree *tree, uint64_t inode, const char *name)
{
    struct store_key key;
    schema_xattr(&key, inode, name);
    return tree_delete(tree, &key);
}

int xattr_next(const struct tree *tree, uint64_t inode, char name[NAME_MAX_BYTES + 1])
{
    struct store_key prefix;
    struct store_key key;
    schema_prefix(&prefix, inode, SCHEMA_XATTR);
    schema_xattr(&key, inode, name);
    key_advance(&key);
    const int result = tree_seek(tree, &prefix, &key, NULL);
    if (result < 0)
        return result;
    struct schema_key parsed;
    schema_parse(&key, &parsed);
    memcpy(name, parsed.name, strlen(parsed.name) + 1);
    return parsed.kind == SCHEMA_XATTR ? 0 : -EIO;
}
