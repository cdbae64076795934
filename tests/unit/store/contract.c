/* The edges of store.h, device.h and check.h: refusals, limits, messages and the printed log. */
#include "recovery/image/superblock.h"
#include "tests/support/store_model.h"

#include <limits.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static const struct store_options defaults = {0};
static const struct store_options small = {.log_bytes = 64 << 10, .growth_bytes = 4096};

static int set_up(void **state)
{
    *state = model_new(&small, 1 << 30, 16, 0);
    return 0;
}

static int tear_down(void **state)
{
    model_free(*state);
    return 0;
}

static struct store_change put_of(const char *key, const char *value)
{
    return (struct store_change){.kind = STORE_PUT,
                                 .key = (const uint8_t *)key,
                                 .key_size_bytes = (uint16_t)strlen(key),
                                 .bytes = (const uint8_t *)value,
                                 .size_bytes = (uint16_t)strlen(value)};
}

static int commit_one(struct store *store, struct store_change change)
{
    return store_commit(store, &change, 1, false, NULL);
}

/* ---- Changes ---- */

static void test_malformed_changes_are_refused(void **state)
{
    static const uint8_t bytes[2 * STORE_INLINE_MAX_BYTES];
    const struct store_model *model = *state;
    const struct store_ref strangers[] = {{.page = 1}, {.page = 70}, {.page = UINT64_MAX}};
    const struct store_change changes[] = {
        {.kind = STORE_PUT, .key = bytes},
        {.kind = STORE_DELETE, .key = bytes},
        {.kind = STORE_PUT, .key = bytes, .key_size_bytes = STORE_KEY_MAX_BYTES + 1},
        {STORE_PUT, 1, STORE_INLINE_MAX_BYTES + 1, 0, 0, bytes, bytes, NULL},
        {STORE_DELETE_RANGE, 1, STORE_KEY_MAX_BYTES + 1, 0, 0, bytes, bytes, NULL},
        {STORE_PUT, 1, 0, 1, 1, bytes, bytes, strangers},
        {STORE_PUT, 1, 0, 0, 1, bytes, bytes, &strangers[0]},
        {STORE_PUT, 1, 0, 0, 1, bytes, bytes, &strangers[1]},
        {STORE_PUT, 1, 0, 0, 1, bytes, bytes, &strangers[2]},
    };
    for (size_t index = 0; index < sizeof changes / sizeof *changes; index++) {
        const struct store_change batch[] = {put_of("good", ""), changes[index]};
        assert_int_equal(store_commit(model->store, batch, 2, false, NULL), -EINVAL);
    }
    model_verify(model);
}

static void test_a_page_goes_to_one_key_and_is_kept_after_a_refusal(void **state)
{
    struct store *store = ((struct store_model *)*state)->store;
    uint8_t pages[2][STORE_PAGE_BYTES];
    struct store_change changes[] = {put_of("a", ""), put_of("b", "")};
    struct store_value value;
    struct store_ref ref;
    memset(pages, 'x', sizeof pages);
    assert_int_equal(store_write_pages(store, pages, 1, false, &ref), 0);
    changes[0].new_mask = changes[1].new_mask = 2;
    changes[0].refs = changes[1].refs = &ref;
    assert_int_equal(store_commit(store, changes, 2, false, NULL), -EINVAL);
    assert_int_equal(commit_one(store, changes[0]), 0);
    assert_int_equal(commit_one(store, changes[1]), -EINVAL);

    assert_int_equal(store_get(store, NULL, &(struct store_key){1, "a"}, &value), 0);
    assert_int_equal(store_read_pages(store, value.refs, 2, pages), 0);
    assert_true(image_is_zero(pages[0], STORE_PAGE_BYTES));
    assert_int_equal(pages[1][STORE_PAGE_BYTES - 1], 'x');
}

static void test_order_and_ranges(void **state)
{
    struct store *store = ((struct store_model *)*state)->store;
    struct store_change changes[] = {put_of("b", "1"), put_of("ab", "2"), put_of("\xff", "3"),
                                     put_of("a", "4"), put_of("ab", "b"), put_of("b", "a")};
    struct store_key key = {0};
    assert_int_equal(store_seek(store, NULL, &key, NULL), -ENOENT);
    changes[4].kind = changes[5].kind = STORE_DELETE_RANGE; /* the second is backwards: empty */
    assert_int_equal(store_commit(store, changes, 6, false, NULL), 0);
    for (const char *expected = "ab\xff"; *expected; expected++) {
        assert_int_equal(store_seek(store, NULL, &key, NULL), 0);
        assert_int_equal(key.size_bytes, 1);
        assert_int_equal(key.bytes[0], (uint8_t)*expected);
        key.bytes[key.size_bytes++] = 0;
    }
    assert_int_equal(store_seek(store, NULL, &key, NULL), -ENOENT);
}

static void test_named_snapshots(void **state)
{
    struct store *store = ((struct store_model *)*state)->store;
    char longest[STORE_SNAPSHOT_NAME_MAX_BYTES + 2] = {0};
    struct store_snapshot_info info;
    struct store_snapshot *snapshot;
    memset(longest, 'z', STORE_SNAPSHOT_NAME_MAX_BYTES + 1);
    assert_int_equal(store_snapshot_create(store, longest, 0), -ENAMETOOLONG);
    assert_int_equal(store_snapshot_create(store, "", 0), -EINVAL);
    assert_int_equal(store_snapshot_create(store, longest + 1, 0), 0);
    assert_int_equal(commit_one(store, put_of("k", "v")), 0);
    assert_int_equal(store_snapshot_create(store, "a", -5), 0);
    assert_int_equal(store_snapshot_create(store, "a", 0), -EEXIST);
    assert_int_equal(store_snapshot_open(store, "b", &snapshot), -ENOENT);
    assert_int_equal(store_snapshot_delete(store, "b"), -ENOENT);

    assert_int_equal(store_snapshot_next(store, "", &info), 0);
    assert_string_equal(info.name, "a");
    assert_int_equal(info.sequence, 2);
    assert_true(info.created_seconds == -5);
    assert_int_equal(store_snapshot_next(store, info.name, &info), 0);
    assert_string_equal(info.name, longest + 1);
    assert_int_equal(store_snapshot_next(store, info.name, &info), -ENOENT);
}

static void test_a_read_only_store_refuses_changes(void **state)
{
    static const uint8_t page[STORE_PAGE_BYTES];
    struct store_model *model = *state;
    struct store_recovery recovery;
    struct store_ref ref;
    struct store *store;
    assert_int_equal(commit_one(model->store, put_of("k", "v")), 0);
    struct sim_disk *disk = sim_disk_cut(model->disk, SIM_CUT_KILL, NULL);
    const uint64_t writes = disk->calls[SIM_WRITE];
    assert_int_equal(
        store_open(&disk->device, &(struct store_options){.read_only = true}, &store, &recovery),
        0);
    assert_false(recovery.was_clean);
    assert_int_equal(recovery.redone_commits, 1);
    assert_int_equal(commit_one(store, put_of("k", "w")), -EROFS);
    assert_int_equal(store_write_pages(store, page, 1, true, &ref), -EROFS);
    assert_int_equal(store_snapshot_create(store, "a", 0), -EROFS);
    assert_int_equal(store_snapshot_delete(store, "a"), -EROFS);
    assert_false(store_wants_checkpoint(store));
    assert_int_equal(store_sync(store, 1) | store_checkpoint(store) | store_close(store), 0);
    assert_int_equal(disk->calls[SIM_WRITE] + disk->calls[SIM_FLUSH], writes);
    sim_disk_free(disk);
}

/* ---- What is not an image ---- */

static void expect_open(struct sim_disk *disk, int error, const char *words)
{
    const uint64_t writes = disk->calls[SIM_WRITE];
    struct store_recovery recovery;
    struct store *store;
    assert_int_equal(store_open(&disk->device, &defaults, &store, &recovery), error);
    assert_non_null(strstr(recovery.message, words));
    assert_int_equal(store_print_log(&disk->device, stdout, NULL, recovery.message), error);
    assert_int_equal(disk->calls[SIM_WRITE], writes);
}

static void test_empty_and_foreign_devices(void **state)
{
    (void)state;
    struct sim_disk *disk = sim_disk_new(8 << 20);
    expect_open(disk, -ENODATA, "empty");
    for (uint64_t size_bytes = 1; size_bytes <= 8 << 20; size_bytes *= 2) {
        sim_disk_resize(disk, size_bytes);
        expect_open(disk, -EMEDIUMTYPE, "not a txnfs image");
    }
    disk->device.has_fixed_size = true;
    expect_open(disk, -ENODATA, "empty");
    sim_disk_flip(disk, 64 << 10); /* where btrfs keeps its superblock */
    expect_open(disk, -EMEDIUMTYPE, "not a txnfs image");
    sim_disk_free(disk);
}

static void test_a_newer_format(void **state)
{
    struct sim_disk *disk = sim_disk_cut(((struct store_model *)*state)->disk, SIM_CUT_KILL, NULL);
    uint8_t page[STORE_PAGE_BYTES];
    sim_disk_peek(disk, 0, page, sizeof page);
    put_le32(page + 8, STORE_FORMAT_VERSION + 1);
    put_le64(page + 16, 0);
    put_le64(page + 16, image_page_checksum(page));
    sim_disk_poke(disk, STORE_PAGE_BYTES, page, sizeof page); /* one intact copy is enough */
    expect_open(disk, -EPROTONOSUPPORT, "version 2");
    page[16] ^= 1;
    sim_disk_poke(disk, 0, page, sizeof page);
    sim_disk_poke(disk, STORE_PAGE_BYTES, page, sizeof page);
    expect_open(disk, -EPROTONOSUPPORT, "version 2");
    sim_disk_free(disk);
}

/* ---- The printed log ---- */

static void expect_printed(struct sim_disk *disk, const char *const *lines)
{
    char message[STORE_MESSAGE_BYTES];
    char *text = NULL;
    size_t size_bytes;
    FILE *out = open_memstream(&text, &size_bytes);
    assert_non_null(out);
    assert_int_equal(store_print_log(&disk->device, out, NULL, message), 0);
    assert_int_equal(fclose(out), 0);
    for (const char *rest = text; rest && *lines; lines++)
        if (!(rest = strstr(rest, *lines)))
            fail_msg("no \"%s\" in:\n%s", *lines, text);
    free(text);
}

static void test_the_printed_log_says_what_recovery_does(void **state)
{
    static const uint8_t pages[2][STORE_PAGE_BYTES];
    struct store_model *model = *state;
    struct store_change change = put_of("b", "");
    struct store_ref refs[2];
    assert_int_equal(commit_one(model->store, put_of("a", "xyz")), 0);
    assert_int_equal(store_sync(model->store, 1), 0);
    assert_int_equal(store_write_pages(model->store, pages, 2, false, refs), 0);
    change.new_mask = 3;
    change.refs = refs;
    assert_int_equal(commit_one(model->store, change), 0);
    change.kind = STORE_DELETE;
    assert_int_equal(commit_one(model->store, change), 0);
    expect_printed(model->disk,
                   (const char *const[]){"superblock 0: valid", "not clean", "checkpoint: commit 0",
                                         "commit 1: position 0", "redo\n  put 61: 3 bytes\n",
                                         "durable through 1: redo\n",
                                         "put 62: 0 bytes, data pages 22-23\n", "  delete 62\n",
                                         "redo: commits 1 to 3\ndiscard: nothing\n", NULL});
    sim_disk_flip(model->disk, refs[1].page * STORE_PAGE_BYTES);
    expect_printed(model->disk, (const char *const[]){"redo: commit 1\ndiscard: commits 2 to 3\n",
                                                      "commit 2 lacks its bulk data", NULL});
    sim_disk_flip(model->disk, LOG_FIRST_PAGE * STORE_PAGE_BYTES);
    expect_printed(model->disk, (const char *const[]){"the chain is broken", "commit 1 is damaged",
                                                      "recovery: refused", NULL});
}

/* ---- A real file ---- */

static void use_file(const char *path)
{
    struct store_recovery recovery;
    struct store_value value;
    struct device *device;
    struct device *other;
    struct store *store;
    assert_int_equal(device_open_file(path, DEVICE_CREATE, &device), 0);
    assert_int_equal(device_open_file(path, DEVICE_READ, &other), -EBUSY);
    assert_int_equal(store_open(device, &defaults, &store, &recovery), -ENODATA);
    assert_int_equal(store_format(device, &defaults), 0);
    assert_int_equal(store_open(device, &defaults, &store, &recovery), 0);
    assert_int_equal(commit_one(store, put_of("k", "v")), 0);
    assert_int_equal(store_close(store), 0);
    device->operations->close(device);

    assert_int_equal(device_open_file(path, DEVICE_READ, &device), 0);
    assert_int_equal(device_open_file(path, DEVICE_WRITE, &other), -EBUSY);
    assert_int_equal(device_open_file(path, DEVICE_READ, &other), 0);
    other->operations->close(other);
    assert_int_equal(store_open_for_salvage(device, &store, &recovery), 0);
    assert_true(recovery.was_clean);
    assert_string_equal(recovery.message, "");
    assert_int_equal(store_get(store, NULL, &(struct store_key){1, "k"}, &value), 0);
    assert_int_equal(value.bytes[0], 'v');
    assert_int_equal(store_close(store), 0);
    device->operations->close(device);
}

static void test_a_file(void **state)
{
    (void)state;
    const char *base = getenv("TMPDIR");
    char directory[PATH_MAX - 8];
    char path[PATH_MAX];
    struct device *device;
    struct stat status;
    (void)snprintf(directory, sizeof directory, "%s/txnfs-store.XXXXXX", base ? base : "/tmp");
    assert_non_null(mkdtemp(directory));
    (void)snprintf(path, sizeof path, "%s/image", directory);
    assert_int_equal(device_open_file(directory, DEVICE_CREATE, &device), -ENOTBLK);
    assert_int_equal(device_open_file(path, DEVICE_WRITE, &device), -ENOENT);
    assert_int_equal(mkfifo(path, 0600), 0);
    assert_int_equal(device_open_file(path, DEVICE_READ, &device), -ENOTBLK);
    assert_int_equal(unlink(path), 0);

    use_file(path);
    assert_int_equal(stat(path, &status), 0);
    assert_int_equal(status.st_mode & 0777, 0600);
    assert_true(status.st_blocks * 512 <= 64 << 20);
    assert_int_equal(unlink(path) | rmdir(directory), 0);
}

#define WITH_STORE(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_STORE(test_malformed_changes_are_refused),
        WITH_STORE(test_a_page_goes_to_one_key_and_is_kept_after_a_refusal),
        WITH_STORE(test_order_and_ranges),
        WITH_STORE(test_named_snapshots),
        WITH_STORE(test_a_read_only_store_refuses_changes),
        cmocka_unit_test(test_empty_and_foreign_devices),
        WITH_STORE(test_a_newer_format),
        WITH_STORE(test_the_printed_log_says_what_recovery_does),
        cmocka_unit_test(test_a_file),
    };
    return cmocka_run_group_tests_name("store contract", tests, NULL, NULL);
}
