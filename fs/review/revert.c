/*
 * Carries out a plan: inodes first, then the names that go, the names that return, and last the
 * directories' times. Writes are forgotten where the manager allows it, which costs no space.
 * Under a savepoint the old state is written back instead.
 */
#include "fs/review/revert.h"

#include "fs/review/compare.h"
#include "fs/review/plan.h"
#include "fs/tree/inode.h"
#include "recovery/key.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

static int undo(struct plan *plan, const struct store_key *prefix)
{
    const int result = txn_forget_writes(plan->tree->txn, prefix);
    return result == -EBUSY ? compare_adopt(plan->tree, &plan->committed, prefix) : result;
}

static bool is_touched(const struct plan_inode *inode)
{
    for (size_t i = 0; i < inode->delta.link_count; i++) {
        if (inode->delta.links[i].is_chosen)
            return true;
    }
    return inode->is_chosen;
}

/* The transaction holds these already, unless it has released them early. */
static int lock_inode(struct plan *plan, const struct plan_inode *inode)
{
    const struct delta *delta = &inode->delta;
    int result = tree_access_file(plan->tree, delta->old.number, TXN_EXCLUSIVE, 0);
    for (size_t i = 0; result == 0 && i < delta->link_count; i++) {
        const struct link *place = &delta->links[i].place;
        struct store_key name;
        schema_name(&name, place->directory, place->name);
        if (delta->links[i].is_chosen)
            result = tree_access(plan->tree, &name, TXN_EXCLUSIVE, 0);
    }
    return result;
}

static bool will_exist(const struct delta_link *link)
{
    return link->fate == DELTA_KEPT || link->is_chosen == (link->fate == DELTA_REMOVED);
}

static int write_link(struct tree *tree, uint64_t number, const struct delta_link *link)
{
    struct store_key key;
    struct store_value value;
    schema_link(&key, number, link->place.directory, link->place.name);
    const int result = tree_get(tree, &key, &value);
    if (result == -ENOENT)
        return will_exist(link) ? tree_put(tree, &key, NULL, 0) : 0;
    return result == 0 && !will_exist(link) ? tree_delete(tree, &key) : result;
}

static int undo_inode(struct plan *plan, const struct delta *delta)
{
    struct store_key key;
    schema_file(&key, delta->old.number);
    int result = undo(plan, &key);
    schema_orphan(&key, delta->old.number);
    if (result == 0)
        result = undo(plan, &key);
    if (result == 0 && S_ISDIR(delta->old.mode) && !delta->new.mode)
        result = compare_revive_times(plan->tree, &delta->old);
    /* Forgetting takes the write out of the history, but a link that stays changed is one. */
    for (size_t i = 0; result == 0 && i < delta->link_count; i++) {
        if (delta->links[i].fate != DELTA_KEPT && !delta->links[i].is_chosen)
            return tree_access_file(plan->tree, delta->old.number, TXN_EXCLUSIVE, 0);
    }
    return result;
}

static int write_inode(struct plan *plan, const struct plan_inode *inode)
{
    const struct delta *delta = &inode->delta;
    int result = inode->is_chosen ? undo_inode(plan, delta) : 0;
    uint32_t links = delta->old.number == ROOT_INODE;
    for (size_t i = 0; result == 0 && i < delta->link_count; i++) {
        links += will_exist(&delta->links[i]);
        result = write_link(plan->tree, delta->old.number, &delta->links[i]);
    }
    struct inode attributes = inode->is_chosen ? delta->old : delta->new;
    if (result < 0 || links == attributes.links)
        return result;
    attributes.links = links;
    return inode_write_changed(plan->tree, &attributes);
}

static int write_name(struct plan *plan, const struct delta *delta, const struct delta_link *link)
{
    const bool returns = link->fate == DELTA_REMOVED;
    const struct directory_times change = {
        .flags = TIMES_SETS_MODIFIED | TIMES_MODIFIED_NOW,
        .subdirectories =
            S_ISDIR(returns ? delta->old.mode : delta->new.mode) ? (returns ? 1 : -1) : 0,
        .changed = plan->tree->now};
    struct store_key name;
    schema_name(&name, link->place.directory, link->place.name);
    const int result = returns ? undo(plan, &name) : tree_delete(plan->tree, &name);
    return result < 0 ? result : inode_merge_times(plan->tree, link->place.directory, &change);
}

static int write_names(struct plan *plan, const struct delta *delta, enum delta_fate fate)
{
    int result = 0;
    for (size_t i = 0; result == 0 && i < delta->link_count; i++) {
        if (delta->links[i].is_chosen && delta->links[i].fate == fate)
            result = write_name(plan, delta, &delta->links[i]);
    }
    return result;
}

static int remove_added_names(struct plan *plan, const struct plan_inode *inode)
{
    return write_names(plan, &inode->delta, DELTA_ADDED);
}

static int return_removed_names(struct plan *plan, const struct plan_inode *inode)
{
    return write_names(plan, &inode->delta, DELTA_REMOVED);
}

/* Only a directory whose entries are all as they were can lose its merges: they sum to nothing. */
static int undo_times(struct plan *plan, uint64_t directory)
{
    const struct plan_inode *written = plan_find(plan, directory);
    struct store_key times;
    struct store_key listing;
    schema_times(&times, directory);
    schema_listing(&listing, directory);
    if ((written && !written->is_chosen) || !delta_has_written(plan->tree, &times))
        return 0;
    int result = 0;
    for (struct store_key name = listing;
         result == 0 && txn_seek_written(plan->tree->txn, &name) && key_has_prefix(&name, &listing);
         key_advance(&name))
        result = compare_any(plan->tree, &plan->committed, &name);
    if (result != 0)
        return result < 0 ? result : 0;

    struct inode old;
    result = inode_read(&plan->committed, directory, &old);
    if (result < 0)
        return result == -ENOENT ? 0 : result;
    result = txn_forget_writes(plan->tree->txn, &times);
    return result == -EBUSY ? compare_adopt_times(plan->tree, &old) : result;
}

static int compare_numbers(const void *left, const void *right)
{
    const uint64_t first = *(const uint64_t *)left;
    const uint64_t second = *(const uint64_t *)right;
    return (first > second) - (first < second);
}

/* Visits each directory once, however many of its names have gone back. */
static int undo_all_times(struct plan *plan)
{
    size_t count = 1;
    for (size_t i = 0; i < plan->count; i++)
        count += 1 + plan->inodes[i].delta.link_count;
    uint64_t *directories = calloc(count, sizeof *directories);
    if (!directories)
        return -ENOMEM;
    count = 0;
    for (size_t i = 0; i < plan->count; i++) {
        const struct delta *delta = &plan->inodes[i].delta;
        if (plan->inodes[i].is_chosen && S_ISDIR(delta->old.mode))
            directories[count++] = delta->old.number;
        for (size_t j = 0; j < delta->link_count; j++) {
            if (delta->links[j].is_chosen)
                directories[count++] = delta->links[j].place.directory;
        }
    }
    qsort(directories, count, sizeof *directories, compare_numbers);
    int result = 0;
    for (size_t i = 0; result == 0 && i < count; i++) {
        if (i == 0 || directories[i] != directories[i - 1])
            result = undo_times(plan, directories[i]);
    }
    free(directories);
    return result;
}

static int each_touched(struct plan *plan,
                        int (*visit)(struct plan *plan, const struct plan_inode *inode))
{
    int result = 0;
    for (size_t i = 0; result == 0 && i < plan->count; i++) {
        if (is_touched(&plan->inodes[i]))
            result = visit(plan, &plan->inodes[i]);
    }
    return result;
}

int revert_path(struct tree *tree, const char *path, char *message, size_t message_bytes)
{
    struct plan plan = {.tree = tree,
                        .committed = {.store = tree->store},
                        .message = message,
                        .message_bytes = message_bytes};
    message[0] = '\0';
    int result = plan_make(&plan, path);
    if (result == 0)
        result = each_touched(&plan, lock_inode);
    if (result == 0)
        result = tree_start_writing(tree);
    if (result == 0)
        result = each_touched(&plan, write_inode);
    if (result == 0)
        result = each_touched(&plan, remove_added_names);
    if (result == 0)
        result = each_touched(&plan, return_removed_names);
    if (result == 0)
        result = undo_all_times(&plan);
    plan_free(&plan);
    return result;
}
