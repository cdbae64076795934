/* The checker must object to each broken invariant, on pages whose checksums are all good. */
#include "fs/tree/content.h"
#include "tests/support/tree_rig.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

enum {
    TOP = 2, /* top/ */
    INNER,   /* top/inner/ */
    LEAF,    /* top/leaf */
    ABSENT = 99
};

static struct rig rig;

static int make_tree(void **state)
{
    (void)state;
    rig_open(&rig, 0);
    rig_begin(&rig);
    assert_int_equal(rig_create(&rig, "top", S_IFDIR, 0), TOP);
    assert_int_equal(rig_create(&rig, "top/inner", S_IFDIR, 0), INNER);
    assert_int_equal(rig_create(&rig, "top/leaf", S_IFREG, 5000), LEAF);
    rig_commit(&rig);
    rig_assert_sound(&rig);
    rig_begin(&rig);
    return 0;
}

static int close_tree(void **state)
{
    (void)state;
    rig_close(&rig);
    return 0;
}

static void expect(const char *line)
{
    if (rig.tree.txn)
        rig_commit(&rig);
    char *problems = rig_problems(rig.store);
    if (!strstr(problems, line))
        fail_msg("want: %s\ngot: %s", line, problems);
    free(problems);
}

static struct inode leaf(void)
{
    struct inode inode;
    assert_int_equal(inode_read(&rig.tree, LEAF, &inode), 0);
    return inode;
}

static void put_inode(struct inode inode)
{
    assert_int_equal(inode_write(&rig.tree, &inode), 0);
}

static void set_key(const struct store_key *key, bool is_present)
{
    assert_int_equal(is_present ? tree_put(&rig.tree, key, NULL, 0) : tree_delete(&rig.tree, key),
                     0);
}

static void set_link(uint64_t inode, uint64_t directory, const char *name, bool is_present)
{
    struct store_key key;
    schema_link(&key, inode, directory, name);
    set_key(&key, is_present);
}

/* Inode 0 removes it. */
static void set_entry(uint64_t directory, const char *name, uint64_t inode, uint32_t type)
{
    struct store_key key;
    uint8_t bytes[SCHEMA_ENTRY_BYTES];
    schema_name(&key, directory, name);
    schema_encode_entry(&(struct entry){inode, type}, bytes);
    assert_int_equal(
        inode ? tree_put(&rig.tree, &key, bytes, sizeof bytes) : tree_delete(&rig.tree, &key), 0);
}

static void add_subdirectories(uint64_t directory, int64_t count)
{
    const struct directory_times change = {.subdirectories = count};
    assert_int_equal(inode_merge_times(&rig.tree, directory, &change), 0);
}

static void dangling_entry(void **state)
{
    (void)state;
    set_entry(TOP, "a\nb", ABSENT, S_IFREG);
    expect("top/a\\nb: its entry leads to no inode");
}

static void link_without_entry(void **state)
{
    (void)state;
    set_entry(TOP, "leaf", 0, 0);
    expect("top/leaf: an inode has this name, but the directory does not");
}

static void entry_of_another_type(void **state)
{
    (void)state;
    set_entry(TOP, "leaf", LEAF, S_IFLNK);
    expect("top/leaf: the directory lists it with another type");
}

static void reserved_name(void **state)
{
    (void)state;
    set_entry(ROOT_INODE, ".txn", LEAF, S_IFREG);
    expect(".txn: no file may have this name");
}

static void link_count(void **state)
{
    (void)state;
    struct inode inode = leaf();
    inode.links = 2;
    put_inode(inode);
    expect("top/leaf: its link count");
}

static void page_count(void **state)
{
    (void)state;
    struct inode inode = leaf();
    inode.pages++;
    put_inode(inode);
    expect("top/leaf: its page count");
}

static void bytes_past_the_end(void **state)
{
    (void)state;
    struct inode inode = leaf();
    inode.size_bytes -= 100;
    put_inode(inode);
    expect("top/leaf: it has content past its end");
}

static void subdirectory_count(void **state)
{
    (void)state;
    add_subdirectories(TOP, 1);
    expect("top: its count of subdirectories");
}

static void cycle(void **state)
{
    (void)state;
    set_entry(ROOT_INODE, "top", 0, 0);
    set_link(TOP, ROOT_INODE, "top", false);
    add_subdirectories(ROOT_INODE, -1);
    set_entry(INNER, "top", TOP, S_IFDIR);
    set_link(TOP, INNER, "top", true);
    add_subdirectories(INNER, 1);
    expect("form a cycle");
}

static void unlisted_orphan(void **state)
{
    (void)state;
    struct link place = {TOP, "leaf"};
    struct inode removed;
    struct store_key key;
    assert_int_equal(names_remove(&rig.tree, &place, false, &removed), 0);
    schema_orphan(&key, LEAF);
    set_key(&key, false);
    expect("#4: it has no name, but is not listed");
}

static void linked_orphan(void **state)
{
    (void)state;
    struct store_key key;
    schema_orphan(&key, LEAF);
    set_key(&key, true);
    expect("top/leaf: it is listed as an orphan");
}

static void beyond_the_ceiling(void **state)
{
    (void)state;
    rig.numbers.next = rig.numbers.ceiling++;
    rig_create(&rig, "high", S_IFREG, 0);
    expect("high: its inode number lies beyond");
}

static void content_without_attributes(void **state)
{
    (void)state;
    assert_int_equal(content_write(&rig.tree, &(struct inode){.number = ABSENT}, 0, "x", 1), 0);
    expect("#99: its attributes are missing");
}

static void unknown_key(void **state)
{
    (void)state;
    set_key(&(struct store_key){3, "odd"}, true);
    expect("a key is of no known kind");
}

static void fault_in_a_snapshot_only(void **state)
{
    (void)state;
    add_subdirectories(TOP, 1);
    rig_commit(&rig);
    assert_int_equal(store_snapshot_create(rig.store, "s", 0), 0);
    rig_begin(&rig);
    add_subdirectories(TOP, -1);
    expect("s@top: its count of subdirectories");
}

#define CASE(name) cmocka_unit_test_setup_teardown(name, make_tree, close_tree)

int main(void)
{
    const struct CMUnitTest tests[] = {
        CASE(dangling_entry),
        CASE(link_without_entry),
        CASE(entry_of_another_type),
        CASE(reserved_name),
        CASE(link_count),
        CASE(page_count),
        CASE(bytes_past_the_end),
        CASE(subdirectory_count),
        CASE(cycle),
        CASE(unlisted_orphan),
        CASE(linked_orphan),
        CASE(beyond_the_ceiling),
        CASE(content_without_attributes),
        CASE(unknown_key),
        CASE(fault_in_a_snapshot_only),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
