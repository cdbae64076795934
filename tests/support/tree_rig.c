/* Plays the daemon's part: takes each lock, and moves the clock on for each operation. */
#include "tests/support/tree_rig.h"

#include "fs/image/verify.h"
#include "fs/tree/content.h"
#include "fs/tree/xattr.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

enum {
    DISK_BYTES = 1 << 30,
    LOG_BYTES = 256 << 10,
    WRITE_MAX_BYTES = 20000
};

static void ignore(void *context, struct txn *txn)
{
    (void)context;
    (void)txn;
}

static void put_item(void *context, struct txn *txn, const struct store_key *item, FILE *out)
{
    (void)txn;
    path_put_key(&((struct rig *)context)->committed, item, out);
}

void rig_use_protocol(struct rig *rig, enum txn_protocol protocol)
{
    const struct txn_manager_options options = {.protocol = protocol};
    const struct txn_observer observer = {ignore, ignore, put_item, schema_merge_times, rig};
    if (rig->manager)
        txn_manager_destroy(rig->manager);
    assert_int_equal(txn_manager_create(rig->store, &options, &observer, &rig->manager), 0);
}

void rig_open_empty(struct rig *rig, uint64_t stream)
{
    *rig = (struct rig){.disk = sim_disk_new(DISK_BYTES), .dice = dice_from_environment(stream)};
    const struct store_options options = {.log_bytes = LOG_BYTES, .growth_bytes = LOG_BYTES};
    struct store_recovery recovery;
    assert_int_equal(store_format(&rig->disk->device, &options), 0);
    assert_int_equal(store_open(&rig->disk->device, &options, &rig->store, &recovery), 0);
    rig_use_protocol(rig, TXN_LOCKING);
    rig->committed = (struct tree){.store = rig->store};
}

void rig_open(struct rig *rig, uint64_t stream)
{
    rig_open_empty(rig, stream);
    assert_int_equal(inode_create_root(rig->store, 0, 0), 0);
}

void rig_close(struct rig *rig)
{
    txn_manager_destroy(rig->manager);
    assert_int_equal(store_close(rig->store), 0);
    sim_disk_free(rig->disk);
}

struct tree rig_new_transaction(struct rig *rig)
{
    struct tree tree = {.store = rig->store, .manager = rig->manager, .now = rig->tree.now};
    assert_int_equal(txn_begin(rig->manager, &(struct txn_options){0}, &tree.txn), 0);
    return tree;
}

void rig_begin(struct rig *rig)
{
    rig->tree = rig_new_transaction(rig);
}

void rig_commit(struct rig *rig)
{
    uint64_t sequence = 0;
    assert_int_equal(txn_commit(rig->tree.txn, &sequence), 0);
    txn_complete(rig->tree.txn);
    txn_free(rig->tree.txn);
    rig->tree.txn = NULL;
}

bool rig_place(const struct tree *tree, const char *path, struct link *place)
{
    for (uint64_t directory = ROOT_INODE;; path++) {
        const size_t length = strcspn(path, "/");
        *place = (struct link){.directory = directory};
        memcpy(place->name, path, length);
        path += length;
        struct entry entry;
        if (!*path)
            return true;
        if (path_read_entry(tree, directory, place->name, &entry) < 0 || !S_ISDIR(entry.type))
            return false;
        directory = entry.inode;
    }
}

uint64_t rig_find(const struct tree *tree, const char *path)
{
    struct link place;
    struct entry entry;
    if (strcmp(path, ".") == 0)
        return ROOT_INODE;
    return rig_place(tree, path, &place) &&
                   path_read_entry(tree, place.directory, place.name, &entry) == 0
               ? entry.inode
               : 0;
}

static void write_random(struct rig *rig, struct inode *inode, uint64_t offset_bytes,
                         size_t size_bytes)
{
    uint8_t *bytes = malloc(size_bytes + 1);
    dice_fill(&rig->dice, bytes, size_bytes);
    assert_int_equal(content_write(&rig->tree, inode, offset_bytes, bytes, size_bytes), 0);
    free(bytes);
}

uint64_t rig_create(struct rig *rig, const char *path, uint32_t mode, size_t size_bytes)
{
    struct link place;
    struct inode inode = {.mode = mode};
    assert_true(rig_place(&rig->tree, path, &place));
    assert_int_equal(names_create(&rig->tree, &rig->numbers, &place, NULL, &inode), 0);
    write_random(rig, &inode, 0, size_bytes);
    assert_int_equal(inode_write(&rig->tree, &inode), 0);
    return inode.number;
}

void rig_random_path(struct rig *rig, char path[RIG_PATH_BYTES])
{
    size_t length = 0;
    do {
        path[length++] = (char)('a' + dice_below(&rig->dice, 3));
        path[length] = '\0';
        struct inode inode;
        if (length > 8 || inode_read(&rig->tree, rig_find(&rig->tree, path), &inode) < 0 ||
            (!S_ISDIR(inode.mode) && !dice_one_in(&rig->dice, 8)))
            return;
        path[length++] = '/';
    } while (!dice_one_in(&rig->dice, 3));
    path[length - 1] = '\0';
}

static void change_inode(struct rig *rig, uint64_t number)
{
    struct inode inode;
    uint8_t bytes[3 * STORE_PAGE_BYTES];
    const char name[] = {'u', (char)('a' + dice_below(&rig->dice, 2)), '\0'};
    assert_int_equal(tree_access_file(&rig->tree, number, TXN_EXCLUSIVE, 0), 0);
    assert_int_equal(inode_read(&rig->tree, number, &inode), 0);
    const size_t size_bytes =
        dice_below(&rig->dice, dice_one_in(&rig->dice, 2) ? 50 : sizeof bytes);
    const uint64_t offset_bytes = dice_one_in(&rig->dice, 2) ? 0 : dice_below(&rig->dice, 200000);
    switch (dice_below(&rig->dice, S_ISREG(inode.mode) ? 7 : 3)) {
    case 0:
        inode.mode ^= 1U << dice_below(&rig->dice, 9);
        break;
    case 1:
        dice_fill(&rig->dice, bytes, size_bytes);
        assert_int_equal(xattr_write(&rig->tree, number, name, bytes, size_bytes), 0);
        break;
    case 2:
        assert_int_equal(xattr_remove(&rig->tree, number, name), 0);
        break;
    case 3:
        assert_int_equal(content_resize(&rig->tree, &inode, offset_bytes), 0);
        break;
    default:
        write_random(rig, &inode, offset_bytes, size_bytes);
    }
    assert_int_equal(inode_write_changed(&rig->tree, &inode), 0);
}

static int change_names(struct rig *rig, uint64_t number, const struct link *from,
                        const struct link *to)
{
    struct tree *tree = &rig->tree;
    struct inode inode = {.number = number};
    struct inode gone = {0};
    assert_int_equal(inode_read(tree, number, &inode), 0);
    const uint32_t choice = dice_below(&rig->dice, 6);
    const int result =
        choice == 0 ? names_link(tree, to, &inode)
        : choice < 3
            ? names_remove(tree, from, S_ISDIR(inode.mode), &gone)
            : names_rename(tree, from, to, choice == 3 ? RENAME_EXCHANGE : 0, &inode, &gone);
    /* Otherwise it stays an orphan, as it would while it is open. */
    if (result == 0 && gone.number && gone.links == 0 && dice_one_in(&rig->dice, 2))
        return inode_purge(tree, gone.number);
    return result;
}

void rig_change_at_random(struct rig *rig, uint32_t count)
{
    while (count-- > 0) {
        char path[RIG_PATH_BYTES];
        char other[RIG_PATH_BYTES];
        struct link from;
        struct link to;
        rig->tree.now.tv_sec++;
        rig_random_path(rig, path);
        rig_random_path(rig, other);
        if (!rig_place(&rig->tree, path, &from) || !rig_place(&rig->tree, other, &to))
            continue;
        const uint64_t number = rig_find(&rig->tree, path);
        if (!number && dice_one_in(&rig->dice, 2)) {
            rig_create(rig, path, S_IFDIR | 0755, 0);
        } else if (!number) {
            rig_create(rig, path, S_IFREG | 0644, dice_below(&rig->dice, WRITE_MAX_BYTES));
        } else if (dice_one_in(&rig->dice, 3)) {
            change_inode(rig, number);
        } else {
            const int error = -change_names(rig, number, &from, &to);
            assert_true(error == 0 || error == EEXIST || error == EPERM || error == ENOTEMPTY ||
                        error == EINVAL || error == EISDIR || error == ENOTDIR || error == ENOENT);
        }
    }
}

static uint64_t hash_inode(const struct tree *tree, const struct inode *inode)
{
    uint8_t *bytes = malloc(inode->size_bytes + XATTR_MAX_BYTES);
    assert_int_equal(content_read(tree, inode->number, 0, bytes, inode->size_bytes), 0);
    uint64_t hash = table_hash_bytes(bytes, inode->size_bytes, 0);
    for (char name[NAME_MAX_BYTES + 1] = ""; xattr_next(tree, inode->number, name) == 0;) {
        size_t size_bytes = 0;
        assert_int_equal(xattr_read(tree, inode->number, name, bytes, &size_bytes), 0);
        hash = table_hash_bytes(bytes, size_bytes, table_hash_bytes(name, strlen(name), hash));
    }
    free(bytes);
    return hash;
}

static void describe(const struct tree *tree, const char *path, uint64_t number, bool is_full,
                     FILE *out)
{
    struct inode inode;
    assert_int_equal(inode_read(tree, number, &inode), 0);
    fprintf(out, "%s #%" PRIu64 " %o %" PRIx64, path, number, inode.mode, hash_inode(tree, &inode));
    if (is_full)
        fprintf(out, " %u %" PRIu64 " %ld.%ld %ld.%ld", inode.links, inode.subdirectories,
                inode.accessed.tv_sec, inode.accessed.tv_nsec, inode.modified.tv_sec,
                inode.modified.tv_nsec);
    fputc('\n', out);
    struct entry entry;
    for (struct link place = {.directory = number}; path_next_entry(tree, &place, &entry) == 0;) {
        char *child = NULL;
        assert_true(asprintf(&child, "%s/%s", path, place.name) > 0);
        describe(tree, child, entry.inode, is_full, out);
        free(child);
    }
}

char *rig_describe(const struct tree *tree, const char *path, bool is_full)
{
    char *text = NULL;
    size_t size_bytes = 0;
    FILE *out = open_memstream(&text, &size_bytes);
    const uint64_t number = rig_find(tree, path);
    if (number)
        describe(tree, path, number, is_full, out);
    assert_int_equal(fclose(out), 0);
    return text;
}

static void put_problem(void *context, const char *snapshot, const char *path, const char *message)
{
    fprintf(context, "%s%s%s: %s\n", snapshot ? snapshot : "", snapshot ? "@" : "",
            path ? path : "", message);
}

char *rig_problems(struct store *store)
{
    char *text = NULL;
    size_t size_bytes = 0;
    FILE *out = open_memstream(&text, &size_bytes);
    struct verify_result result;
    const struct verify_observer observer = {.problem = put_problem, .context = out};
    assert_int_equal(verify_image(store, &observer, &result), 0);
    assert_int_equal(fclose(out), 0);
    return text;
}

void rig_assert_sound(struct rig *rig)
{
    char *problems = rig_problems(rig->store);
    assert_string_equal(problems, "");
    free(problems);
}
