#include "recovery/base/table.h"

#include <assert.h>
#include <stdlib.h>
#include <xxhash.h>

enum {
    FIRST_BUCKET_COUNT = 16
};

static struct table_link **bucket_of(struct table *table, uint64_t hash)
{
    return table->buckets ? &table->buckets[hash & (table->bucket_count - 1)] : &table->only_bucket;
}

static void chain(struct table *table, struct table_link *link)
{
    struct table_link **bucket = bucket_of(table, link->hash);
    link->next = *bucket;
    *bucket = link;
}

static void grow(struct table *table)
{
    struct table larger = {.count = table->count};
    larger.bucket_count = table->buckets ? table->bucket_count * 2 : FIRST_BUCKET_COUNT;
    larger.buckets = calloc(larger.bucket_count, sizeof(struct table_link *));
    if (!larger.buckets)
        return;
    for (struct table_link *link = table_walk(table, NULL), *next; link; link = next) {
        next = table_walk(table, link);
        chain(&larger, link);
    }
    free(table->buckets);
    *table = larger;
}

void table_insert(struct table *table, struct table_link *link, uint64_t hash)
{
    if (table->count >= (table->buckets ? table->bucket_count : FIRST_BUCKET_COUNT / 2))
        grow(table);
    link->hash = hash;
    chain(table, link);
    table->count++;
}

void table_remove(struct table *table, struct table_link *link)
{
    struct table_link **place = bucket_of(table, link->hash);
    while (*place != link) {
        assert(*place);
        place = &(*place)->next;
    }
    *place = link->next;
    table->count--;
}

static struct table_link *skip_to(struct table_link *link, uint64_t hash)
{
    while (link && link->hash != hash)
        link = link->next;
    return link;
}

struct table_link *table_first(const struct table *table, uint64_t hash)
{
    if (!table->buckets)
        return skip_to(table->only_bucket, hash);
    return skip_to(table->buckets[hash & (table->bucket_count - 1)], hash);
}

struct table_link *table_next(const struct table_link *link)
{
    return skip_to(link->next, link->hash);
}

struct table_link *table_walk(const struct table *table, const struct table_link *link)
{
    if (link && link->next)
        return link->next;
    if (!table->buckets)
        return link ? NULL : table->only_bucket;
    size_t index = link ? (link->hash & (table->bucket_count - 1)) + 1 : 0;
    while (index < table->bucket_count && !table->buckets[index])
        index++;
    return index < table->bucket_count ? table->buckets[index] : NULL;
}

void table_clear(struct table *table)
{
    free(table->buckets);
    *table = (struct table){0};
}

uint64_t table_hash_number(uint64_t number)
{
    number *= UINT64_C(0x9e3779b97f4a7c15);
    return number ^ (number >> 32);
}

uint64_t table_hash_bytes(const void *bytes, size_t size_bytes, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes, size_bytes, seed);
}
