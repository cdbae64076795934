/* Names come from a handful of letters, so that calls collide and most errors occur. */
#include "tests/support/stress/moves.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/xattr.h>
#include <unistd.h>
#include <xxhash.h>

#define PICK(array) ((array)[roll(sizeof(array) / sizeof *(array))])

enum {
    SPAN_BYTES = 400000,  /* of offsets, lengths and mappings */
    XATTR_BYTES = 300,    /* ext4 has one block for all of a file's */
    SET_TIMES_END = 99999 /* a time below this was set by hand */
};

static struct {
    struct dice dice;
    struct side *side;
    struct move *move;
    uint32_t slot;
    int file;
    char path[2 * CROWD_PATH_BYTES];
    char other[2 * CROWD_PATH_BYTES];
    uint8_t bytes[SPAN_BYTES];
} now;

/* ---- Digests ---- */

static int64_t outcome(int64_t result)
{
    return result < 0 ? -errno : result;
}

static int64_t digest(const void *bytes, int64_t size_bytes, int64_t seed)
{
    return size_bytes < 0
               ? -errno
               : (int64_t)(XXH3_64bits_withSeed(bytes, (size_t)size_bytes, (uint64_t)seed) >> 1);
}

/* A mapping's stores date a regular file at a moment of the filesystem's choosing. */
int64_t moves_digest_status(const struct stat *status)
{
    const bool is_dated = !S_ISREG(status->st_mode) && status->st_mtime < SET_TIMES_END;
    const int64_t fields[] = {status->st_mode,
                              status->st_uid,
                              status->st_gid,
                              S_ISDIR(status->st_mode) ? 0 : (int64_t)status->st_nlink,
                              S_ISDIR(status->st_mode) ? 0 : status->st_size,
                              is_dated ? status->st_mtim.tv_nsec : -1};
    return digest(fields, sizeof fields, 0);
}

int64_t moves_digest_xattrs(const char *path)
{
    char names[CROWD_PATH_BYTES];
    uint8_t value[XATTR_BYTES];
    const ssize_t size = llistxattr(path, names, sizeof names);
    int64_t sum = size < 0 ? -errno : 0;
    for (const char *name = names; sum >= 0 && name < names + size; name += strlen(name) + 1)
        if (strncmp(name, "user.", strlen("user.")) == 0)
            sum ^= digest(value, lgetxattr(path, name, value, sizeof value), name[strlen("user.")]);
    return sum;
}

int64_t moves_digest_content(const char *path)
{
    const int file = open(path, O_RDONLY);
    if (file < 0)
        return -errno;
    int64_t sum = 0;
    for (ssize_t size; sum >= 0 && (size = read(file, now.bytes, sizeof now.bytes)) != 0;)
        sum = digest(now.bytes, size, sum);
    close(file);
    return sum;
}

int64_t moves_digest_listing(const char *path)
{
    DIR *directory = opendir(path);
    if (!directory)
        return -errno;
    int64_t sum = 0;
    errno = 0;
    for (const struct dirent *entry; (entry = readdir(directory));)
        sum += digest(entry->d_name, (int64_t)strlen(entry->d_name), entry->d_type) >> 8;
    sum = errno ? -errno : sum;
    closedir(directory);
    return sum;
}

/* ---- Arguments ---- */

static uint32_t roll(uint64_t limit)
{
    const uint32_t number = dice_below(&now.dice, limit);
    const size_t used = strlen(now.move->text);
    snprintf(now.move->text + used, sizeof now.move->text - used, " %u", number);
    return number;
}

/* Small, near a page's edge, or anything. */
static uint32_t roll_bytes(void)
{
    const uint32_t kind = dice_below(&now.dice, 4);
    if (kind == 0)
        return 4096 * (1 + roll(33)) - 1 + roll(3);
    return roll(kind == 1 ? SPAN_BYTES : kind == 2 ? 9000 : 200);
}

static size_t roll_data(void)
{
    const size_t size_bytes = roll_bytes();
    dice_fill(&now.dice, now.bytes, size_bytes);
    return size_bytes;
}

/* Mostly through directories, or most calls would fail. */
static void roll_path(const struct side *side, struct dice *dice, char name[MOVE_PATH_BYTES])
{
    char path[2 * CROWD_PATH_BYTES];
    char *start = stpcpy(path, side->root);
    char *end = start;
    for (bool goes_on = true; goes_on;) {
        *end++ = '/';
        *end++ = (char)('a' + dice_below(dice, 5));
        *end = '\0';
        struct stat status;
        const bool is_directory = stat(path, &status) == 0 && S_ISDIR(status.st_mode);
        goes_on = end - start < MOVE_PATH_BYTES && dice_below(dice, 12) < (is_directory ? 8 : 1);
    }
    memcpy(name, start + 1, (size_t)(end - start));
}

static const char *roll_xattr(void)
{
    static const char *const NAMES[] = {"user.x", "user.y", "user.z"};
    return PICK(NAMES);
}

/* ---- Calls by path ---- */

static int64_t move_mkdir(void)
{
    return outcome(mkdir(now.path, 0700 | roll(02000)));
}

static int64_t move_rmdir(void)
{
    return outcome(rmdir(now.path));
}

static int64_t move_unlink(void)
{
    return outcome(unlink(now.path));
}

static int64_t move_link(void)
{
    return outcome(link(now.path, now.other));
}

static int64_t move_make_special(void)
{
    return outcome(roll(3) ? symlink(now.move->other, now.path)
                           : mknod(now.path, S_IFSOCK | 0644, 0));
}

static int64_t move_rename(void)
{
    static const unsigned FLAGS[] = {0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE};
    return outcome(renameat2(AT_FDCWD, now.path, AT_FDCWD, now.other, PICK(FLAGS)));
}

static int64_t move_truncate(void)
{
    return outcome(truncate(now.path, roll_bytes()));
}

/* The owner keeps every right, so that a user other than root can copy the tree. */
static int64_t move_chmod(void)
{
    return outcome(chmod(now.path, 0700 | roll(010000)));
}

static int64_t move_chown(void)
{
    const uid_t user = roll(3) - 1;
    return outcome(lchown(now.path, user, roll(3) - 1));
}

static int64_t move_set_times(void)
{
    const struct timespec time = {.tv_sec = 1, .tv_nsec = roll(1000000000)};
    const struct timespec times[2] = {time, time};
    return outcome(utimensat(AT_FDCWD, now.path, times, AT_SYMLINK_NOFOLLOW));
}

static int64_t move_set_xattr(void)
{
    static const int FLAGS[] = {0, 0, XATTR_CREATE, XATTR_REPLACE};
    const char *name = roll_xattr();
    const size_t size_bytes = roll_data() % XATTR_BYTES;
    return outcome(lsetxattr(now.path, name, now.bytes, size_bytes, PICK(FLAGS)));
}

static int64_t move_get_xattr(void)
{
    const char *name = roll_xattr();
    const size_t room_bytes = roll(2) ? roll(XATTR_BYTES) : 0;
    const ssize_t size = lgetxattr(now.path, name, now.bytes, room_bytes);
    return room_bytes ? digest(now.bytes, size, 0) : outcome(size);
}

static int64_t move_remove_xattr(void)
{
    return outcome(lremovexattr(now.path, roll_xattr()));
}

static int64_t move_look(void)
{
    struct stat status;
    switch (roll(5)) {
    case 0:
        return moves_digest_xattrs(now.path);
    case 1:
        return moves_digest_content(now.path);
    case 2:
        return moves_digest_listing(now.path);
    case 3:
        return digest(now.bytes, readlink(now.path, (char *)now.bytes, CROWD_PATH_BYTES), 0);
    default:
        return lstat(now.path, &status) != 0 ? -errno : moves_digest_status(&status);
    }
}

/* ---- Calls on descriptors, which outlive their names ---- */

static void close_slot(struct side *side, uint32_t slot)
{
    if (side->mappings[slot])
        crowd_must(munmap(side->mappings[slot], SPAN_BYTES), "munmap");
    if (side->files[slot] >= 0)
        crowd_must(close(side->files[slot]), "close");
    side->mappings[slot] = NULL;
    side->files[slot] = -1;
}

static int64_t move_open(void)
{
    static const int ACCESS[] = {O_RDONLY, O_WRONLY, O_RDWR, O_RDWR, O_RDWR};
    static const int FLAGS[] = {0,       O_CREAT,          O_CREAT,           O_CREAT | O_APPEND,
                                O_TRUNC, O_CREAT | O_EXCL, O_CREAT | O_TRUNC, O_NOFOLLOW};
    const int access = PICK(ACCESS);
    const int file = open(now.path, access | PICK(FLAGS) | O_CLOEXEC, 0744);
    if (file < 0)
        return -errno;
    close_slot(now.side, now.slot);
    now.side->files[now.slot] = file;
    return 0;
}

static int64_t move_write(void)
{
    const size_t size_bytes = roll_data();
    return outcome(roll(2) ? write(now.file, now.bytes, size_bytes)
                           : pwrite(now.file, now.bytes, size_bytes, roll_bytes()));
}

static int64_t move_read(void)
{
    const size_t size_bytes = roll_bytes();
    return digest(now.bytes,
                  roll(2) ? read(now.file, now.bytes, size_bytes)
                          : pread(now.file, now.bytes, size_bytes, roll_bytes()),
                  0);
}

static int64_t move_resize(void)
{
    return outcome(ftruncate(now.file, roll_bytes()));
}

static int64_t move_fallocate(void)
{
    static const int MODES[] = {0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                FALLOC_FL_ZERO_RANGE, FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE};
    const int mode = PICK(MODES);
    const off_t offset_bytes = roll_bytes();
    return outcome(fallocate(now.file, mode, offset_bytes, roll_bytes()));
}

static int64_t move_fstat(void)
{
    struct stat status;
    return fstat(now.file, &status) != 0 ? -errno : moves_digest_status(&status);
}

static int64_t move_copy_range(void)
{
    const int source = now.side->files[roll(SIDE_SLOTS)];
    off_t from = roll_bytes();
    off_t to = roll_bytes();
    /* No more than one round of a pipe, since the call may stop short after that. */
    return outcome(copy_file_range(source, &from, now.file, &to, roll(9000), 0));
}

/* A mapping stays until its descriptor closes, so other calls meet its dirty and clean pages. */
static int64_t move_use_mapping(void)
{
    uint8_t **mapping = &now.side->mappings[now.slot];
    const bool can_store = (fcntl(now.file, F_GETFL) & O_ACCMODE) == O_RDWR;
    if (!*mapping) {
        void *made = mmap(NULL, SPAN_BYTES, PROT_READ | (can_store ? PROT_WRITE : 0), MAP_SHARED,
                          now.file, 0);
        if (made == MAP_FAILED)
            return -errno;
        *mapping = made;
    }
    struct stat status;
    if (fstat(now.file, &status) != 0)
        return -errno;
    const size_t end = status.st_size < SPAN_BYTES ? (size_t)status.st_size : SPAN_BYTES;
    const size_t start = roll(end + 1);
    const size_t size_bytes = roll_data() % (end - start + 1);
    if (can_store && roll(2))
        memcpy(*mapping + start, now.bytes, size_bytes);
    if (roll(4) == 0 && msync(*mapping, SPAN_BYTES, MS_SYNC) != 0)
        return -errno;
    return digest(*mapping, (int64_t)end, 0);
}

static const struct kind {
    const char *name;
    uint32_t weight;
    int64_t (*make)(void);
} KINDS[] = {{"mkdir", 5, move_mkdir},
             {"rmdir", 3, move_rmdir},
             {"unlink", 5, move_unlink},
             {"link", 3, move_link},
             {"special", 1, move_make_special},
             {"rename", 7, move_rename},
             {"truncate", 2, move_truncate},
             {"chmod", 1, move_chmod},
             {"chown", 1, move_chown},
             {"times", 2, move_set_times},
             {"setxattr", 3, move_set_xattr},
             {"getxattr", 2, move_get_xattr},
             {"removexattr", 1, move_remove_xattr},
             {"look", 10, move_look},
             {"open", 14, move_open},
             {"write", 10, move_write},
             {"read", 6, move_read},
             {"ftruncate", 2, move_resize},
             {"fallocate", 3, move_fallocate},
             {"fstat", 3, move_fstat},
             {"copy", 1, move_copy_range},
             {"mapping", 6, move_use_mapping}};

void moves_choose(const struct side *side, struct dice *dice, struct move *move)
{
    uint32_t total = 0;
    for (size_t index = 0; index < sizeof KINDS / sizeof *KINDS; index++)
        total += KINDS[index].weight;
    *move = (struct move){.slot = dice_below(dice, SIDE_SLOTS)};
    for (uint32_t left = dice_below(dice, total); left >= KINDS[move->kind].weight; move->kind++)
        left -= KINDS[move->kind].weight;
    for (uint32_t tries = KINDS[move->kind].make == move_open ? 0 : SIDE_SLOTS;
         tries > 0 && side->files[move->slot] < 0; tries--)
        move->slot = (move->slot + 1) % SIDE_SLOTS;
    roll_path(side, dice, move->path);
    roll_path(side, dice, move->other);
    move->dice.state = dice_next(dice);
}

void moves_make(struct side *side, struct move *move)
{
    now.slot = move->slot;
    now.file = side->files[move->slot];
    now.dice = move->dice;
    now.side = side;
    now.move = move;
    snprintf(now.path, sizeof now.path, "%s/%s", side->root, move->path);
    snprintf(now.other, sizeof now.other, "%s/%s", side->root, move->other);
    snprintf(move->text, sizeof move->text, "%s [%s %s slot %u]", KINDS[move->kind].name,
             move->path, move->other, move->slot);
    move->result = KINDS[move->kind].make();
}

void moves_close_all(struct side *side)
{
    for (uint32_t slot = 0; slot < SIDE_SLOTS; slot++)
        close_slot(side, slot);
}
