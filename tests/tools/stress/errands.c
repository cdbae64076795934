/*
 * usage: errands prepare MOUNT
 *        errands run MOUNT > OUTCOMES
 *        errands verify MOUNT < OUTCOMES
 *
 * A short, fixed piece of work for a daemon that is about to meet a fault. Each errand takes a
 * directory from its old state to its new one. `run` prints what the daemon's answers promise
 * about each, and `verify` holds a later mount to that.
 */
#include "tests/support/dice.h"
#include "tests/support/stress/crowd.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

enum {
    LARGE_BYTES = 150000,
    SMALL_BYTES = 100,
    FILLER_FILES = 60 /* spread the errands over several pages of the tree */
};

enum state {
    STATE_OLD = 'o',
    STATE_NEW = 'n',
    STATE_EITHER = '?'
};

enum errand {
    ERRAND_BOUND,
    ERRAND_OUTSIDE,
    ERRAND_NAMED,
    ERRAND_COUNT
};

static char path[CROWD_PATH_BYTES];
static char other[CROWD_PATH_BYTES];
static int first_error;

/* Returns whether the call worked. A fault may show only as what it is, or as its consequence. */
static bool heard(int64_t result, const char *what)
{
    const int error = result == -1 ? errno : result < 0 ? (int)-result : 0;
    if (error && !first_error && error != EIO && error != ENOMEM)
        crowd_fault("%s: %s", what, strerror(error));
    first_error = first_error ? first_error : error;
    return error == 0;
}

static const uint8_t *content(enum errand errand, enum state state)
{
    static uint8_t bytes[LARGE_BYTES];
    struct dice dice = {(uint64_t)errand << 32 | (uint64_t)state << 8};
    dice_fill(&dice, bytes, sizeof bytes);
    return bytes;
}

/* 1 or 0, or a negative errno. */
static int holds(enum errand errand, const char *name, size_t size_bytes, enum state state)
{
    static uint8_t found[LARGE_BYTES + 1];
    const int file = open(crowd_path(path, "%d/%s", errand, name), O_RDONLY);
    if (file < 0)
        return -errno;
    size_t done = 0;
    ssize_t moved;
    while ((moved = read(file, found + done, sizeof found - done)) > 0)
        done += (size_t)moved;
    const int error = errno;
    close(file);
    return moved < 0 ? -error
                     : done == size_bytes && memcmp(found, content(errand, state), done) == 0;
}

static bool put(const char *view, enum errand errand, const char *name, size_t size_bytes,
                enum state state)
{
    crowd_path(path, "%s%d/%s", view, errand, name);
    return heard(crowd_write(path, O_CREAT | O_TRUNC, content(errand, state), size_bytes), path);
}

/* ---- Running ---- */

static void look_around(enum errand errand)
{
    const int result = holds(errand, "large", LARGE_BYTES, STATE_OLD);
    if (heard(result, path) && result == 0)
        crowd_fault("%s has the wrong bytes", path);
    DIR *directory = opendir(crowd_path(path, "%d", errand));
    if (!heard(directory ? 0 : -1, path) || !directory)
        return;
    uint32_t count = 0;
    for (errno = 0; readdir(directory); errno = 0)
        count++;
    if (heard(-errno, path) && count != FILLER_FILES + 5)
        crowd_fault("%s lists %u entries", path, count);
    closedir(directory);
}

/* Carries on after an error, as a careless script does. */
static enum state run_in_transaction(enum errand errand, const char *name, const char *view)
{
    if (!heard(crowd_control("begin %s", name), "begin"))
        return STATE_OLD;
    bool is_whole = put(view, errand, "small", SMALL_BYTES, STATE_NEW);
    is_whole &= put(view, errand, "large", LARGE_BYTES, STATE_NEW);
    is_whole &= heard(setxattr(path, "user.new", "", 0, 0), path);
    is_whole &= heard(mkdir(crowd_path(path, "%s%d/made", view, errand), 0755), path);
    is_whole &= heard(rename(crowd_path(path, "%s%d/moved", view, errand),
                             crowd_path(other, "%s%d/made/moved", view, errand)),
                      path);
    /* Out of memory, the daemon may not have learnt whose call it refused. */
    if (!is_whole && first_error == ENOMEM) {
        heard(crowd_control("abort %s", name), "abort");
        return STATE_OLD;
    }
    const int result = crowd_control("commit %s", name);
    if (result == 0 && !is_whole)
        crowd_fault("a transaction committed after %s", strerror(first_error));
    if (heard(result, "commit"))
        return STATE_NEW;
    heard(crowd_control("abort %s", name), "abort");
    return result == -EIO && is_whole ? STATE_EITHER : STATE_OLD;
}

static enum state run_outside(enum errand errand)
{
    if (!put("", errand, "draft", LARGE_BYTES, STATE_NEW))
        return STATE_OLD;
    const int file = open(path, O_RDONLY);
    if (!heard(file, path) || file < 0)
        return STATE_OLD;
    const bool is_durable = heard(rename(path, crowd_path(other, "%d/large", errand)), path) &&
                            heard(fsync(file), path);
    close(file);
    return is_durable ? STATE_NEW : STATE_EITHER;
}

static void run(void)
{
    look_around(ERRAND_BOUND);
    const enum state bound = run_in_transaction(ERRAND_BOUND, "", "");
    const enum state outside = run_outside(ERRAND_OUTSIDE);
    heard(crowd_control("checkpoint"), "checkpoint");
    const enum state named = run_in_transaction(ERRAND_NAMED, "t", ".txn/open/t/");
    printf("%c%c%c %s\n", bound, outside, named,
           first_error ? strerrorname_np(first_error) : "unheard");
}

/* ---- Before and after ---- */

static void prepare(enum errand errand)
{
    crowd_must(mkdir(crowd_path(path, "%d", errand), 0755), path);
    put("", errand, "small", SMALL_BYTES, STATE_OLD);
    put("", errand, "large", LARGE_BYTES, STATE_OLD);
    put("", errand, "moved", SMALL_BYTES, STATE_OLD);
    for (uint32_t filler = 0; filler < FILLER_FILES; filler++) {
        snprintf(other, sizeof other, "filler%u", filler);
        put("", errand, other, SMALL_BYTES, STATE_OLD);
    }
    crowd_must(-first_error, "prepare");
}

static bool is_in_state(enum errand errand, enum state state)
{
    const bool is_new = state == STATE_NEW;
    if (holds(errand, "large", LARGE_BYTES, state) != 1)
        return false;
    return errand == ERRAND_OUTSIDE ||
           ((getxattr(path, "user.new", NULL, 0) == 0) == is_new &&
            holds(errand, "small", SMALL_BYTES, state) == 1 &&
            holds(errand, "moved", SMALL_BYTES, STATE_OLD) == (is_new ? -ENOENT : 1) &&
            holds(errand, "made/moved", SMALL_BYTES, STATE_OLD) == (is_new ? 1 : -ENOENT));
}

static void verify(enum errand errand)
{
    const int promised = getchar();
    const bool may_be_old = promised == STATE_OLD || promised == STATE_EITHER;
    const bool may_be_new = promised == STATE_NEW || promised == STATE_EITHER;
    if (!(may_be_old && is_in_state(errand, STATE_OLD)) &&
        !(may_be_new && is_in_state(errand, STATE_NEW)))
        crowd_fault("errand %d is not in the promised state '%c'", errand, promised);
}

int main(int count, char **arguments)
{
    const char *command = count == 3 ? arguments[1] : "";
    void (*each)(enum errand) = strcmp(command, "prepare") == 0  ? prepare
                                : strcmp(command, "verify") == 0 ? verify
                                                                 : NULL;
    if (!each && strcmp(command, "run") != 0) {
        fputs("usage: errands prepare|run|verify MOUNT\n", stderr);
        return 2;
    }
    crowd_init(arguments[2]);
    if (!each)
        run();
    for (enum errand errand = 0; each && errand < ERRAND_COUNT; errand++)
        each(errand);
    return crowd_fault_count() != 0;
}
