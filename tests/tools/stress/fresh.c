/*
 * usage: fresh MOUNT COMMITS
 *
 * Each commit stamps its number, a generation, on everything that the kernel can cache: bytes,
 * mapped pages, names and attributes. Readers outside transactions share the newest generation that
 * any of them has seen. No read that starts later may find an older one, and none may find one
 * whose commit has not been asked for.
 */
#include "tests/support/dice.h"
#include "tests/support/stress/crowd.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

enum {
    READERS = 3,
    PAGE_WORDS = 512,
    LARGE_PAGES = 80,
    LARGE_BYTES = LARGE_PAGES * PAGE_WORDS * sizeof(int64_t),
    ABORTED_GENERATION = 1 << 24
};

static struct {
    _Atomic int64_t seen;
    _Atomic int64_t offered; /* the newest generation whose commit has been asked for */
    _Atomic uint64_t reads;
    _Atomic bool is_over;
} * shared;

static uint32_t commit_count;
static struct dice dice;
static char path[CROWD_PATH_BYTES];

/* ---- The writer ---- */

static void stamp_pages(const char *name, int64_t generation)
{
    const int file = (int)crowd_must(open(name, O_RDWR | O_CREAT, 0644), name);
    crowd_must(ftruncate(file, LARGE_BYTES), name);
    static int64_t buffer[LARGE_PAGES * PAGE_WORDS];
    const bool maps = dice_one_in(&dice, 3);
    int64_t *words = maps ? mmap(NULL, LARGE_BYTES, PROT_WRITE, MAP_SHARED, file, 0) : buffer;
    crowd_must(words == MAP_FAILED ? -1 : 0, name);
    for (size_t page = 0; page < LARGE_PAGES; page++)
        words[page * PAGE_WORDS] = generation;
    crowd_must(maps ? munmap(words, LARGE_BYTES) : write(file, words, LARGE_BYTES), name);
    crowd_must(close(file), name);
}

static void stamp(const char *view, int64_t previous, int64_t generation)
{
    char other[CROWD_PATH_BYTES];
    const struct timespec times[2] = {{.tv_sec = generation}, {.tv_sec = generation}};
    const size_t size_bytes = sizeof generation;
    crowd_path(path, "%ssmall", view);
    crowd_must(crowd_write(path, O_CREAT | O_TRUNC, &generation, size_bytes), path);
    stamp_pages(crowd_path(path, "%slarge", view), generation);
    stamp_pages(crowd_path(path, "%smapped", view), generation);

    crowd_path(path, "%sdraft", view);
    crowd_must(crowd_write(path, O_CREAT, &generation, size_bytes), path);
    crowd_must(rename(path, crowd_path(other, "%sreplaced", view)), other);
    snprintf(other, sizeof other, "%jd", (intmax_t)generation);
    crowd_must(symlink(other, path), path);
    crowd_must(rename(path, crowd_path(other, "%slink", view)), other);

    crowd_must(crowd_write(crowd_path(path, "%ssized", view), O_CREAT, NULL, 0), path);
    crowd_must(truncate(path, generation), path);
    crowd_must(setxattr(path, "user.generation", &generation, size_bytes, 0), path);
    crowd_must(utimensat(AT_FDCWD, crowd_path(path, "%sdated", view), times, 0), path);
    crowd_must(rename(crowd_path(path, "%snames/%jd", view, (intmax_t)previous),
                      crowd_path(other, "%snames/%jd", view, (intmax_t)generation)),
               other);
}

static void write_generations(void)
{
    for (int64_t generation = 2; generation < 2 + commit_count && !crowd_fault_count();) {
        const bool is_named = dice_one_in(&dice, 2);
        const bool aborts = dice_one_in(&dice, 5);
        const char *name = is_named ? "writer" : "";
        crowd_must(crowd_control("begin %s", name), "begin");
        stamp(is_named ? ".txn/open/writer/" : "", generation - 1,
              aborts ? ABORTED_GENERATION : generation);
        if (!aborts)
            shared->offered = generation;
        crowd_must(crowd_control("%s %s", aborts ? "abort" : "commit", name), "the end");
        if (!aborts)
            shared->seen = generation++;
        /* Now and then the mount is quiet for long enough to let the kernel cache all it may. */
        usleep(dice_one_in(&dice, 25) ? 300000 : dice_below(&dice, 5000));
    }
}

/* ---- Readers. Each gives the generation that it found, or a negative errno. ---- */

static int small_file;
static int large_file;
static const volatile int64_t *mapping;

static int64_t read_word(int file, size_t page)
{
    int64_t word = 0;
    return pread(file, &word, sizeof word, (off_t)(page * PAGE_WORDS * sizeof word)) < 0 ? -errno
                                                                                         : word;
}

static int64_t read_by_path(const char *name, size_t page)
{
    const int file = open(crowd_path(path, "%s", name), O_RDONLY);
    if (file < 0)
        return -errno;
    const int64_t word = read_word(file, page);
    close(file);
    return word;
}

static int64_t see_small(void)
{
    return read_by_path("small", 0);
}

static int64_t see_open_small(void)
{
    return read_word(small_file, 0);
}

static int64_t see_large(void)
{
    return read_by_path("large", dice_below(&dice, LARGE_PAGES));
}

static int64_t see_open_large(void)
{
    return read_word(large_file, dice_below(&dice, LARGE_PAGES));
}

static int64_t see_mapping(void)
{
    return mapping[(size_t)dice_below(&dice, LARGE_PAGES) * PAGE_WORDS];
}

static int64_t see_replaced(void)
{
    return read_by_path("replaced", 0);
}

static int64_t see_link(void)
{
    char target[32] = "";
    return readlink(crowd_path(path, "link"), target, sizeof target - 1) < 0
               ? -errno
               : (int64_t)crowd_number(target);
}

static int64_t see_size(void)
{
    struct stat status;
    return stat(crowd_path(path, "sized"), &status) != 0 ? -errno : status.st_size;
}

static int64_t see_time(void)
{
    struct stat status;
    return stat(crowd_path(path, "dated"), &status) != 0 ? -errno : status.st_mtime;
}

static int64_t see_xattr(void)
{
    int64_t word = 0;
    return getxattr(crowd_path(path, "sized"), "user.generation", &word, sizeof word) < 0 ? -errno
                                                                                          : word;
}

/* Asks for the last name, the present one and the next, whose absence the kernel then caches. */
static int64_t see_name(void)
{
    const int64_t seen = shared->seen;
    const int64_t generation = seen - 1 + dice_below(&dice, 3);
    if (access(crowd_path(path, "names/%jd", (intmax_t)generation), F_OK) == 0)
        return generation;
    if (errno != ENOENT)
        return -errno;
    if (generation != seen)
        return seen;
    return shared->offered > seen ? seen + 1 : seen - 1;
}

static int64_t see_listing(void)
{
    DIR *directory = opendir(crowd_path(path, "names"));
    if (!directory)
        return -errno;
    int64_t generation = 0;
    for (const struct dirent *entry; !generation && (entry = readdir(directory));)
        if (entry->d_name[0] != '.')
            generation = crowd_number(entry->d_name);
    closedir(directory);
    return generation;
}

static const struct sense {
    const char *name;
    int64_t (*see)(void);
} SENSES[] = {{"a small file", see_small},
              {"a small file kept open", see_open_small},
              {"a large file", see_large},
              {"a large file kept open", see_open_large},
              {"a mapping", see_mapping},
              {"a file replaced by rename", see_replaced},
              {"a symbolic link", see_link},
              {"a size", see_size},
              {"a directory's time", see_time},
              {"an extended attribute", see_xattr},
              {"a name", see_name},
              {"a listing", see_listing}};

static void look(const struct sense *sense)
{
    int64_t seen = shared->seen;
    const int64_t found = sense->see();
    if (found < 0)
        crowd_fault("%s: %s", sense->name, strerrorname_np((int)-found));
    else if (found < seen)
        crowd_fault("%s shows generation %jd after %jd was seen", sense->name, (intmax_t)found,
                    (intmax_t)seen);
    else if (found > shared->offered)
        crowd_fault("%s shows the uncommitted generation %jd", sense->name, (intmax_t)found);
    else
        while (seen < found && !atomic_compare_exchange_weak(&shared->seen, &seen, found))
            continue;
    shared->reads++;
}

static void read_generations(uint32_t reader)
{
    dice = dice_from_environment(reader + 1);
    small_file = (int)crowd_must(open(crowd_path(path, "small"), O_RDONLY), path);
    large_file = (int)crowd_must(open(crowd_path(path, "large"), O_RDONLY), path);
    const int file = (int)crowd_must(open(crowd_path(path, "mapped"), O_RDONLY), path);
    mapping = mmap(NULL, LARGE_BYTES, PROT_READ, MAP_SHARED, file, 0);
    crowd_must(mapping == MAP_FAILED ? -1 : 0, path);
    while (!shared->is_over) {
        look(&SENSES[dice_below(&dice, sizeof SENSES / sizeof *SENSES)]);
        if (dice_one_in(&dice, 50))
            usleep(200);
    }
}

int main(int count, char **arguments)
{
    if (count != 3) {
        fputs("usage: fresh MOUNT COMMITS\n", stderr);
        return 2;
    }
    crowd_init(arguments[1]);
    commit_count = crowd_number(arguments[2]);
    dice = dice_from_environment(0);
    shared = crowd_share(sizeof *shared);
    crowd_must(mkdir(crowd_path(path, "dated"), 0755), path);
    crowd_must(mkdir(crowd_path(path, "names"), 0755), path);
    crowd_must(mkdir(crowd_path(path, "names/0"), 0755), path);
    stamp("", 0, 1);
    shared->seen = shared->offered = 1;
    crowd_start(READERS, read_generations);
    write_generations();
    shared->is_over = true;
    crowd_join();
    printf("%jd commits, %ju reads\n", (intmax_t)shared->seen - 1, (uintmax_t)shared->reads);
    return crowd_fault_count() != 0;
}
