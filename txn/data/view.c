/* Reads go by levels: level 0 is the store, and each level above lays one write set over it. */
#include "txn/data/view.h"

#include "recovery/key.h"

#include <errno.h>
#include <stdlib.h>

struct layer *layer_create(struct store *store, write_fold *fold, uint64_t order)
{
    struct layer *layer = malloc(sizeof *layer);
    if (!layer)
        return NULL;
    *layer = (struct layer){.order = order, .references = 1};
    write_set_init(&layer->writes, store, fold, false);
    return layer;
}

void layer_release(struct layer *layer)
{
    if (--layer->references > 0)
        return;
    if (layer->snapshot)
        store_snapshot_release(layer->writes.store, layer->snapshot);
    write_set_clear(&layer->writes);
    free(layer);
}

void view_clear(struct view *view)
{
    if (view->snapshot)
        store_snapshot_release(view->store, view->snapshot);
    for (size_t index = 0; index < view->pin_count; index++)
        store_snapshot_release(view->store, view->pins[index].snapshot);
    for (size_t index = 0; index < view->layer_count; index++)
        layer_release(view->layers[index]);
    free(view->pins);
    free(view->layers);
    *view = (struct view){.store = view->store};
}

int view_add_pin(struct view *view, const struct pin *pin)
{
    struct pin *pins = realloc(view->pins, (view->pin_count + 1) * sizeof *pins);
    if (!pins)
        return -ENOMEM;
    view->pins = pins;
    pins[view->pin_count++] = *pin;
    store_snapshot_retain(view->store, pin->snapshot);
    return 0;
}

int view_add_layer(struct view *view, struct layer *layer)
{
    struct layer **layers = realloc(view->layers, (view->layer_count + 1) * sizeof(struct layer *));
    if (!layers)
        return -ENOMEM;
    view->layers = layers;
    size_t index = view->layer_count++;
    for (; index > 0 && layers[index - 1]->order > layer->order; index--)
        layers[index] = layers[index - 1];
    layers[index] = layer;
    layer->references++;
    return 0;
}

void view_remove_layer(struct view *view, struct layer *layer)
{
    size_t kept = 0;
    for (size_t index = 0; index < view->layer_count; index++)
        if (view->layers[index] != layer)
            view->layers[kept++] = view->layers[index];
    view->layer_count = kept;
    layer_release(layer);
}

bool view_has_layer(const struct view *view, const struct layer *layer)
{
    for (size_t index = 0; index < view->layer_count; index++)
        if (view->layers[index] == layer)
            return true;
    return false;
}

const struct pin *view_find_pin(const struct view *view, const struct store_key *key)
{
    for (size_t index = 0; index < view->pin_count; index++)
        if (key_has_prefix(key, &view->pins[index].prefix))
            return &view->pins[index];
    return NULL;
}

/* ---- Reading ---- */

struct reader {
    const struct view *view;
    const struct write_set *own;
    const struct store_key *prefix;
    struct store_value *value;
};

static size_t top_level(const struct reader *reader)
{
    return reader->view->layer_count + (reader->own && reader->own->count);
}

static const struct write_set *set_at(const struct reader *reader, size_t level)
{
    const struct view *view = reader->view;
    return level > view->layer_count ? reader->own : &view->layers[level - 1]->writes;
}

static int get_at(const struct reader *reader, size_t level, const struct store_key *key)
{
    for (; level > 0; level--) {
        const struct write_set *set = set_at(reader, level);
        const struct write *write = write_set_find(set, KEY_EQUAL, key);
        if (write) {
            const int below = write->keep_mask ? get_at(reader, level - 1, key) : -ENOENT;
            if (below < 0 && below != -ENOENT)
                return below;
            return write_set_overlay(set, write, below == 0, reader->value) ? 0 : -ENOENT;
        }
        if (write_set_find_range(set, key))
            return -ENOENT;
    }
    const struct view *view = reader->view;
    const struct pin *pin = view_find_pin(view, key);
    return store_get(view->store, pin ? pin->snapshot : view->snapshot, key, reader->value);
}

int view_get(const struct view *view, const struct write_set *own, const struct store_key *key,
             struct store_value *value)
{
    const struct reader reader = {.view = view, .own = own, .value = value};
    return get_at(&reader, top_level(&reader), key);
}

/* Finds where the snapshot that serves `key` gives way to another. False if it never does. */
static bool find_border(const struct view *view, const struct pin *pin, const struct store_key *key,
                        struct store_key *border)
{
    if (pin) {
        *border = pin->prefix;
        return key_skip_prefix(border);
    }
    bool exists = false;
    for (size_t index = 0; index < view->pin_count; index++) {
        const struct store_key *start = &view->pins[index].prefix;
        if (key_compare(start, key) > 0 && (!exists || key_compare(start, border) < 0)) {
            *border = *start;
            exists = true;
        }
    }
    return exists;
}

static int seek_store(const struct reader *reader, struct store_key *key)
{
    const struct view *view = reader->view;
    while (key_has_prefix(key, reader->prefix)) {
        const struct pin *pin = view_find_pin(view, key);
        struct store_key border;
        const bool has_border = find_border(view, pin, key, &border);
        const int result =
            store_seek(view->store, pin ? pin->snapshot : view->snapshot, key, reader->value);
        if (result < 0 && (result != -ENOENT || !has_border))
            return result;
        if (result == 0 && (!has_border || key_compare(key, &border) < 0))
            return key_has_prefix(key, reader->prefix) ? 0 : -ENOENT;
        *key = border;
    }
    return -ENOENT;
}

static int seek_at(const struct reader *reader, size_t level, struct store_key *key);

/* Seeks in the level below, past the ranges that this level deletes. */
static int seek_below(const struct reader *reader, size_t level, struct store_key *key)
{
    const struct write_set *set = set_at(reader, level);
    const struct write *range = write_set_find_range(set, key);
    int result;
    do {
        if (range)
            write_read_end(range, key);
        result = seek_at(reader, level - 1, key);
    } while (result == 0 && (range = write_set_find_range(set, key)));
    return result;
}

static int seek_at(const struct reader *reader, size_t level, struct store_key *key)
{
    if (level == 0)
        return seek_store(reader, key);
    const struct write_set *set = set_at(reader, level);
    struct store_key below = *key;
    int result = seek_below(reader, level, &below);

    while (result == 0 || result == -ENOENT) {
        const struct write *write = write_set_find(set, KEY_AT_OR_AFTER, key);
        if (!write)
            break;
        write_read_key(write, key);
        const int order = result == 0 ? key_compare(key, &below) : -1;
        if (order > 0 || !key_has_prefix(key, reader->prefix))
            break;
        if (write_set_overlay(set, write, order == 0, reader->value))
            return 0;
        if (!key_advance(key))
            return -ENOENT;
        if (order == 0) {
            below = *key;
            result = seek_below(reader, level, &below);
        }
    }
    *key = below;
    return result;
}

int view_seek(const struct view *view, const struct write_set *own, const struct store_key *prefix,
              struct store_key *key, struct store_value *value)
{
    const struct reader reader = {.view = view, .own = own, .prefix = prefix, .value = value};
    struct store_key found = key_compare(key, prefix) < 0 ? *prefix : *key;
    const int result = seek_at(&reader, top_level(&reader), &found);
    if (result != -ENOENT)
        *key = found;
    return result;
}
