/*
 * usage: mirror MOUNT HOST_DIRECTORY STREAM EPISODES
 *
 * Makes the same random calls in MOUNT/tree and HOST_DIRECTORY/tree, and wants the same results.
 * An episode runs outside a transaction, in a bound one or in a named one. The host's tree follows
 * aborts and savepoints by way of copies. The whole trees are compared first, so a remount between
 * two runs is checked too.
 */
#include "tests/support/stress/moves.h"

#include <errno.h>
#include <ftw.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    MAX_MOVES = 120, /* between two control words */
    MAX_SAVEPOINTS = 3,
    MOVES_KEPT = 64,
    WALK_DESCRIPTORS = 16
};

static struct side host = {.files = {-1, -1, -1, -1}};
static struct side mount = {.files = {-1, -1, -1, -1}};
static struct dice dice;
static struct move recent[MOVES_KEPT];
static uint64_t move_count;
static uint64_t success_count;

static void expect(const char *what, int64_t found, int64_t wanted)
{
    if (found == wanted)
        return;
    for (uint64_t at = move_count > MOVES_KEPT ? move_count - MOVES_KEPT : 0; at < move_count; at++)
        printf("  %s = %jd\n", recent[at % MOVES_KEPT].text,
               (intmax_t)recent[at % MOVES_KEPT].result);
    crowd_fault("%s: %s gives %jd, and the host %jd", what, mount.root, (intmax_t)found,
                (intmax_t)wanted);
    _exit(1);
}

static void make_moves(void)
{
    for (uint32_t left = dice_below(&dice, MAX_MOVES); left > 0; left--) {
        struct move *wanted = &recent[move_count++ % MOVES_KEPT];
        moves_choose(&host, &dice, wanted);
        struct move found = *wanted;
        moves_make(&host, wanted);
        if (wanted->result == -EOPNOTSUPP)
            continue;
        moves_make(&mount, &found);
        expect(found.text, found.result, wanted->result);
        success_count += found.result >= 0;
    }
}

/* ---- Whole trees ---- */

static int compare_entry(const char *wanted, const struct stat *status, int kind, struct FTW *place)
{
    (void)kind;
    (void)place;
    char found[2 * CROWD_PATH_BYTES];
    snprintf(found, sizeof found, "%s%s", mount.root, wanted + strlen(host.root));
    struct stat found_status;
    expect(wanted, lstat(found, &found_status) != 0 ? -errno : moves_digest_status(&found_status),
           moves_digest_status(status));
    expect(wanted, moves_digest_xattrs(found), moves_digest_xattrs(wanted));
    if (S_ISREG(status->st_mode))
        expect(wanted, moves_digest_content(found), moves_digest_content(wanted));
    if (S_ISDIR(status->st_mode))
        expect(wanted, moves_digest_listing(found), moves_digest_listing(wanted));
    return 0;
}

static void compare_trees(void)
{
    crowd_must(nftw(host.root, compare_entry, WALK_DESCRIPTORS, FTW_PHYS), host.root);
}

/* The script gets the host's tree as $1 and the copy of that level as $2. */
static void run_on_host(const char *script, uint32_t level)
{
    char shell[] = "sh";
    char option[] = "-c";
    char text[CROWD_PATH_BYTES];
    char copy[2 * CROWD_PATH_BYTES];
    snprintf(text, sizeof text, "%s", script);
    snprintf(copy, sizeof copy, "%s.%u", host.root, level);
    char *const arguments[] = {shell, option, text, shell, host.root, copy, NULL};
    pid_t child;
    int status;
    crowd_must(-posix_spawnp(&child, shell, NULL, NULL, arguments, environ), shell);
    crowd_must(waitpid(child, &status, 0), shell);
    crowd_must(status == 0 ? 0 : -ECHILD, script);
}

static void save_host(uint32_t level)
{
    run_on_host("rm -rf \"$2\" && cp -a \"$1\" \"$2\"", level);
}

static void restore_host(uint32_t level)
{
    run_on_host("rm -rf \"$1\" && cp -a \"$2\" \"$1\"", level);
}

/* ---- Episodes ---- */

/* A descriptor belongs where it was opened, and the host's copies know none. */
static void control(const char *words, const char *more)
{
    moves_close_all(&host);
    moves_close_all(&mount);
    struct move *move = &recent[move_count++ % MOVES_KEPT];
    *move = (struct move){0};
    snprintf(move->text, sizeof move->text, "%s %s", words, more);
    expect(move->text, crowd_control("%s", move->text), 0);
}

static void use_savepoints(const char *option)
{
    char words[32];
    for (uint32_t depth = 0; dice_below(&dice, 3) > 0; make_moves()) {
        const uint32_t level = 1 + dice_below(&dice, depth < MAX_SAVEPOINTS ? depth + 1 : depth);
        const bool is_new = level > depth;
        const bool goes_back = !is_new && !dice_one_in(&dice, 4);
        const char *verb = is_new ? "savepoint" : goes_back ? "rollback to" : "release";
        snprintf(words, sizeof words, "%s s%u", verb, level);
        control(words, option);
        if (is_new)
            save_host(level);
        if (goes_back) {
            restore_host(level);
            compare_trees();
        }
        depth = is_new || goes_back ? level : level - 1;
    }
}

static void run_transaction(bool is_named)
{
    const char *name = is_named ? "t" : "";
    const bool commits = !dice_one_in(&dice, 3);
    control("begin", name);
    if (!commits)
        save_host(0);
    crowd_path(mount.root, is_named ? ".txn/open/t/tree" : "tree");
    make_moves();
    use_savepoints(is_named ? "txn=t" : "");
    if (dice_one_in(&dice, 2))
        compare_trees();
    control(commits ? "commit" : "abort", name);
    crowd_path(mount.root, "tree");
    if (!commits)
        restore_host(0);
}

int main(int count, char **arguments)
{
    if (count != 5) {
        fputs("usage: mirror MOUNT HOST_DIRECTORY STREAM EPISODES\n", stderr);
        return 2;
    }
    crowd_init(arguments[1]);
    crowd_path(mount.root, "tree");
    snprintf(host.root, sizeof host.root, "%s/tree", arguments[2]);
    dice = dice_from_environment(crowd_number(arguments[3]));
    if (mkdir(host.root, 0755) == 0)
        crowd_must(mkdir(mount.root, 0755), mount.root);
    compare_trees();
    for (uint32_t left = crowd_number(arguments[4]); left > 0; left--) {
        if (dice_one_in(&dice, 3))
            make_moves();
        else
            run_transaction(dice_one_in(&dice, 2));
        /* A comparison refreshes the kernel's caches, so stale ones must also meet other calls. */
        if (dice_one_in(&dice, 2))
            compare_trees();
    }
    moves_close_all(&mount);
    moves_close_all(&host);
    compare_trees();
    printf("%ju calls, of which %ju succeeded\n", (uintmax_t)move_count, (uintmax_t)success_count);
    return 0;
}
