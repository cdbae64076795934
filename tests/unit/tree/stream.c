/* Export and import: the copy equals the commit at which it began, or the import fails. */
#include "fs/image/export.h"
#include "fs/image/import.h"
#include "fs/image/verify.h"
#include "tests/support/tree_rig.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

/* Reads in odd pieces, and with `changes` commits between them. The caller frees the result. */
static char *export_all(struct rig *rig, bool changes, size_t *size_bytes)
{
    char *bytes = NULL;
    FILE *out = open_memstream(&bytes, size_bytes);
    struct export *export;
    assert_int_equal(export_open(rig->store, &export), 0);
    char piece[9000];
    ssize_t length;
    while ((length = export_read(export, piece, 1 + dice_below(&rig->dice, sizeof piece))) > 0) {
        fwrite(piece, 1, (size_t)length, out);
        rig_begin(rig);
        rig_change_at_random(rig, changes);
        rig_commit(rig);
    }
    assert_int_equal(length, 0);
    export_close(export);
    assert_int_equal(fclose(out), 0);
    return bytes;
}

static int import_bytes(struct rig *copy, char *bytes, size_t size_bytes)
{
    FILE *in = fmemopen(bytes, size_bytes, "r");
    rig_open_empty(copy, 0);
    const int result = import_stream(copy->store, in, NULL);
    fclose(in);
    return result;
}

static void fail_on_problem(void *context, const char *snapshot, const char *path,
                            const char *message)
{
    (void)context;
    (void)snapshot;
    fail_msg("%s: %s", path ? path : "", message);
}

static void copy_is_the_commit_without_orphans_or_owners(void **state)
{
    (void)state;
    struct rig rig;
    struct rig copy;
    struct store_key owner;
    rig_open(&rig, 0);
    rig_begin(&rig);
    rig_change_at_random(&rig, 500);
    /* More keys than one tally counts. */
    rig_create(&rig, "many", S_IFDIR, 0);
    for (int i = 0; i < 3000; i++) {
        char path[RIG_PATH_BYTES];
        snprintf(path, sizeof path, "many/%d", i);
        rig_create(&rig, path, S_IFREG, 3);
    }
    schema_owner(&owner, 7);
    assert_int_equal(tree_put(&rig.tree, &owner, NULL, 0), 0);
    rig_commit(&rig);
    const struct verify_observer observer = {.problem = fail_on_problem};
    struct verify_result found;
    assert_int_equal(verify_image(rig.store, &observer, &found), 0);
    assert_true(found.orphans > 0);

    char *wanted = rig_describe(&rig.committed, ".", true);
    size_t size_bytes = 0;
    char *bytes = export_all(&rig, true, &size_bytes);
    assert_int_equal(import_bytes(&copy, bytes, size_bytes), 0);
    char *got = rig_describe(&copy.committed, ".", true);
    assert_string_equal(got, wanted);
    assert_int_equal(verify_image(copy.store, &observer, &found), 0);
    assert_int_equal(found.orphans, 0);
    struct store_value value;
    assert_int_equal(tree_get(&copy.committed, &owner, &value), -ENOENT);
    free(got);
    free(wanted);
    free(bytes);
    rig_close(&copy);
    rig_close(&rig);
}

static void every_flipped_bit_and_every_cut_is_refused(void **state)
{
    (void)state;
    struct rig rig;
    struct rig copy;
    rig_open(&rig, 0);
    rig_begin(&rig);
    rig_create(&rig, "a", S_IFREG, 10);
    rig_commit(&rig);
    size_t size_bytes = 0;
    char *bytes = export_all(&rig, false, &size_bytes);
    for (size_t at = 1; at < size_bytes; at++) {
        assert_int_equal(import_bytes(&copy, bytes, at), -EBADMSG);
        rig_close(&copy);
        const char sound = bytes[at];
        bytes[at] = (char)(sound ^ 1 << at % 8);
        assert_int_equal(import_bytes(&copy, bytes, size_bytes), -EBADMSG);
        bytes[at] = sound;
        rig_close(&copy);
    }
    free(bytes);
    rig_close(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(copy_is_the_commit_without_orphans_or_owners),
        cmocka_unit_test(every_flipped_bit_and_every_cut_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
