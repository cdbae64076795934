/*
 * usage: race MOUNT ROUNDS [OPTION OF BEGIN]
 *
 * Workers append to logs, and create, rename, delete, probe and list names: in bound and named
 * transactions, in snapshots and outside. Each round has a directory of its own and is judged by
 * witness.h. Odd rounds leave pauses, in which the kernel's caches grow warm.
 */
#include "tests/support/dice.h"
#include "tests/support/stress/crowd.h"
#include "tests/support/stress/witness.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    WORKERS = 6,
    TURNS = 60, /* of each worker in a round */
    MAX_STEPS = 4,
    LOGS = 4, /* the first places; directories follow */
    DIRECTORIES = 3,
    PLACES = LOGS + DIRECTORIES,
    CLAIMS = 12, /* the first facts: names that everyone tries to create */
    RECENT_NAMES = 8,
    DOOMED = -ENOTRECOVERABLE /* an answer that only a failed transaction may get */
};

enum shape {
    SHAPE_FILE,
    SHAPE_LINK,
    SHAPE_DIRECTORY,
    SHAPE_TREE, /* a directory with a file in it, which only a transaction makes or removes */
    SHAPE_COUNT
};

static struct {
    struct testimony testimony;
    enum shape shapes[WITNESS_MAX_FACTS];
    _Atomic uint32_t recent[RECENT_NAMES];
    _Atomic uint32_t commits;
    _Atomic uint32_t losses;
} * shared;

static uint32_t round_number;
static const char *begin_option = "";
static struct dice dice;
static struct actor *actor;
static bool is_outside;
static char view[64]; /* the way into a named transaction */

/* ---- Facts ---- */

static struct event *note(enum event_kind kind, uint32_t subject)
{
    struct event *event = &actor->events[actor->event_count++];
    *event = (struct event){.kind = kind, .subject = subject};
    return event;
}

static uint32_t new_fact(uint32_t place)
{
    const uint32_t fact = shared->testimony.fact_count++;
    shared->testimony.places[fact] = place;
    return fact;
}

static uint32_t new_name(enum shape shape)
{
    const uint32_t fact = new_fact(LOGS + dice_below(&dice, DIRECTORIES));
    shared->shapes[fact] = shape;
    shared->recent[dice_below(&dice, RECENT_NAMES)] = fact;
    return fact;
}

static uint32_t recent_name(void)
{
    return shared->recent[dice_below(&dice, RECENT_NAMES)];
}

static const char *place_path(char path[CROWD_PATH_BYTES], uint32_t place)
{
    return crowd_path(path, "%sround%u/%u", view, round_number, place);
}

static const char *name_path(char path[CROWD_PATH_BYTES], uint32_t fact, const char *below)
{
    return crowd_path(path, "%sround%u/%u/%u%s", view, round_number, shared->testimony.places[fact],
                      fact, below);
}

static int outcome(int result)
{
    return result < 0 ? -errno : 0;
}

static int file_outcome(int result)
{
    return !is_outside && crowd_was_stale_descriptor(result) ? DOOMED : result;
}

/* Notes what a call says about a name that may be absent. */
static int note_found(int result, enum event_kind kind, uint32_t fact)
{
    if (result != 0 && result != -ENOENT)
        return result;
    note(result == 0 ? kind : EVENT_MISSED, fact);
    return 0;
}

/* ---- Steps ---- */

static int read_log(uint32_t place)
{
    char path[CROWD_PATH_BYTES];
    struct event *survey = note(EVENT_SURVEYED, place);
    const ssize_t size = crowd_read(place_path(path, place), survey->seen, sizeof survey->seen);
    survey->is_ordered = true;
    survey->seen_count = size < 0 ? 0 : (uint32_t)((size_t)size / sizeof survey->seen[0]);
    return size < 0 ? file_outcome((int)size) : 0;
}

static int list_directory(uint32_t place)
{
    char path[CROWD_PATH_BYTES];
    struct event *survey = note(EVENT_SURVEYED, place);
    const int directory = open(place_path(path, place), O_RDONLY | O_DIRECTORY);
    if (directory < 0)
        return -errno;
    struct dirent64 entries[WITNESS_MAX_SEEN];
    ssize_t size;
    uint32_t calls = 0;
    for (; (size = getdents64(directory, entries, sizeof entries)) > 0; calls++) {
        for (ssize_t at = 0; at < size && survey->seen_count < WITNESS_MAX_SEEN;) {
            const struct dirent64 *entry = (const void *)((const char *)entries + at);
            if (entry->d_name[0] != '.')
                survey->seen[survey->seen_count++] = crowd_number(entry->d_name);
            at += entry->d_reclen;
        }
    }
    const int result = outcome((int)size);
    close(directory);
    /* Outside, each call is a transaction of its own, so several make no one survey. */
    if (is_outside && calls > 1)
        actor->event_count--;
    return result == -ESTALE && !is_outside ? DOOMED : result;
}

static int step_read(void)
{
    return read_log(dice_below(&dice, LOGS));
}

static int step_list(void)
{
    return list_directory(LOGS + dice_below(&dice, DIRECTORIES));
}

static int step_probe(void)
{
    char path[CROWD_PATH_BYTES];
    struct stat status;
    const uint32_t fact = dice_one_in(&dice, 4) ? dice_below(&dice, CLAIMS) : recent_name();
    name_path(path, fact, shared->shapes[fact] == SHAPE_TREE ? "/leaf" : "");
    return note_found(outcome(lstat(path, &status)), EVENT_SAW, fact);
}

static int step_append(void)
{
    char path[CROWD_PATH_BYTES];
    const uint32_t place = dice_below(&dice, LOGS);
    const uint32_t fact = new_fact(place);
    note(EVENT_MADE, fact);
    return file_outcome(crowd_write(place_path(path, place), O_APPEND, &fact, sizeof fact));
}

static int step_create(void)
{
    char path[CROWD_PATH_BYTES];
    const enum shape shape = dice_below(&dice, is_outside ? SHAPE_TREE : SHAPE_COUNT);
    const uint32_t fact = new_name(shape);
    note(EVENT_MADE, fact);
    name_path(path, fact, "");
    if (shape == SHAPE_FILE)
        return crowd_write(path, O_CREAT, NULL, 0);
    int result = outcome(shape == SHAPE_LINK ? symlink("target", path) : mkdir(path, 0755));
    if (result == 0 && shape == SHAPE_TREE) {
        result = file_outcome(crowd_write(name_path(path, fact, "/leaf"), O_CREAT, "leaf", 4));
        result = result == -ENOENT ? DOOMED : result;
    }
    return result;
}

static int step_claim(void)
{
    char path[CROWD_PATH_BYTES];
    const uint32_t fact = dice_below(&dice, CLAIMS);
    const int result = crowd_write(name_path(path, fact, ""), O_CREAT | O_EXCL, NULL, 0);
    note(result == 0 ? EVENT_MADE : EVENT_SAW, fact);
    return result == -EEXIST ? 0 : result;
}

static int step_rename(void)
{
    char from[CROWD_PATH_BYTES];
    char to[CROWD_PATH_BYTES];
    const uint32_t old = recent_name();
    const uint32_t fact = new_name(shared->shapes[old]);
    const int result = outcome(rename(name_path(from, old, ""), name_path(to, fact, "")));
    if (result == 0)
        note(EVENT_MADE, fact);
    return note_found(result, EVENT_ENDED, old);
}

static int step_delete(void)
{
    char path[CROWD_PATH_BYTES];
    const uint32_t fact = recent_name();
    const enum shape shape = shared->shapes[fact];
    name_path(path, fact, "");
    if (shape != SHAPE_TREE)
        return note_found(outcome(shape == SHAPE_DIRECTORY ? rmdir(path) : unlink(path)),
                          EVENT_ENDED, fact);
    if (is_outside)
        return step_rename();
    char leaf[CROWD_PATH_BYTES];
    int result = outcome(unlink(name_path(leaf, fact, "/leaf")));
    if (result == 0 && rmdir(path) != 0)
        result = errno == ENOENT || errno == ENOTEMPTY ? DOOMED : -errno;
    return note_found(result, EVENT_ENDED, fact);
}

enum {
    READING_STEPS = 3
};

static const struct step {
    const char *name;
    int (*run)(void);
} STEPS[] = {{"read", step_read},     {"list", step_list},     {"probe", step_probe},
             {"read", step_read},     {"append", step_append}, {"append", step_append},
             {"create", step_create}, {"create", step_create}, {"claim", step_claim},
             {"rename", step_rename}, {"delete", step_delete}, {"delete", step_delete}};

/* Returns whether the step worked. */
static bool take_step(bool only_reads)
{
    const struct step *step =
        &STEPS[dice_below(&dice, only_reads ? READING_STEPS : sizeof STEPS / sizeof *STEPS)];
    const int result = step->run();
    /* Transactions overlap more if each gives up the processor now and then. */
    if (!is_outside && dice_one_in(&dice, 2))
        usleep(dice_below(&dice, 500));
    const bool may_fail = is_outside ? result == -ETIMEDOUT && crowd_is_loss(result)
                                     : result == DOOMED || crowd_is_loss(result);
    if (result < 0 && (only_reads || !may_fail))
        crowd_fault("round %u, process %d: %s, %s: %s", round_number, getpid(), actor->kind,
                    step->name, strerrorname_np(-result));
    return result == 0;
}

/* ---- Turns ---- */

static void enter(const char *kind, bool outside)
{
    actor = &shared->testimony.actors[shared->testimony.actor_count++];
    actor->kind = kind;
    actor->began = actor->committing = crowd_tick();
    is_outside = outside;
    view[0] = '\0';
}

static void act_outside(bool only_reads)
{
    enter("outside", true);
    actor->has_committed = take_step(only_reads);
    actor->ended = crowd_tick();
    actor->is_outside_read = actor->event_count > 0 && actor->events[0].kind > EVENT_ENDED;
}

static bool control_in(const char *words, const char *name)
{
    const int result = crowd_control("%s %s%s", words, name[0] ? "txn=" : "", name);
    if (result < 0 && !crowd_is_loss(result))
        crowd_fault("round %u: %s, %s: %s", round_number, actor->kind, words,
                    strerrorname_np(-result));
    return result == 0;
}

static bool take_step_back(const char *name)
{
    const uint32_t event_count = actor->event_count;
    const bool is_alive = control_in("savepoint mark", name) && take_step(false) &&
                          control_in("rollback to mark", name);
    actor->event_count = event_count;
    return is_alive;
}

static void act_in_transaction(uint32_t worker, bool is_named, bool only_reads)
{
    static const char *const KINDS[2][2] = {{"bound", "bound snapshot"},
                                            {"named", "named snapshot"}};
    char name[32] = "";
    enter(KINDS[is_named][only_reads], false);
    if (is_named) {
        /* Half of the names are used again, so that a stale way into an old one would show. */
        snprintf(name, sizeof name, "t%u-%u", worker, dice_below(&dice, 2) * round_number);
        snprintf(view, sizeof view, ".txn/open/%s/", name);
    }
    crowd_must(crowd_control("begin %s %s", name, only_reads ? "readonly" : begin_option), "begin");
    bool is_alive = true;
    for (uint32_t left = 1 + dice_below(&dice, MAX_STEPS); is_alive && left > 0; left--)
        is_alive =
            !only_reads && dice_one_in(&dice, 12) ? take_step_back(name) : take_step(only_reads);
    if (dice_one_in(&dice, is_alive ? 10 : 2)) {
        crowd_must(crowd_control("abort %s", name), "abort");
        shared->losses += !is_alive;
        return;
    }
    actor->committing = crowd_tick();
    actor->has_committed = control_in("commit", name);
    actor->ended = crowd_tick();
    if (actor->has_committed ? !is_alive : only_reads)
        crowd_fault("round %u: a %s transaction %s", round_number, actor->kind,
                    is_alive ? "could not commit" : "committed after an error");
    shared->commits += actor->has_committed;
    shared->losses += !actor->has_committed;
}

static void work(uint32_t worker)
{
    dice = dice_from_environment((uint64_t)round_number * WORKERS + worker);
    const bool is_reader = worker == 0;
    for (uint32_t turn = 0; turn < (is_reader ? 5 * TURNS : TURNS); turn++) {
        const uint32_t choice = dice_below(&dice, 10);
        if (is_reader || choice < 3)
            act_outside(is_reader);
        else
            act_in_transaction(worker, dice_one_in(&dice, 3), choice == 3);
        if (round_number % 2 || is_reader)
            usleep(dice_below(&dice, is_reader ? 1000 : 4000));
    }
}

/* ---- Rounds ---- */

static void prepare_round(void)
{
    char path[CROWD_PATH_BYTES];
    memset(&shared->testimony, 0, sizeof shared->testimony);
    memset(shared->shapes, 0, sizeof shared->shapes);
    crowd_must(mkdir(crowd_path(path, "round%u", round_number), 0755), path);
    for (uint32_t place = 0; place < PLACES; place++) {
        place_path(path, place);
        crowd_must(place < LOGS ? crowd_write(path, O_CREAT, NULL, 0) : mkdir(path, 0755), path);
    }
    for (uint32_t claim = 0; claim < CLAIMS; claim++)
        new_fact(LOGS + claim % DIRECTORIES);
    const uint32_t never_made = new_fact(LOGS);
    for (uint32_t slot = 0; slot < RECENT_NAMES; slot++)
        shared->recent[slot] = never_made;
}

static void survey_everything(void)
{
    enter("final survey", false);
    for (uint32_t place = 0; place < PLACES; place++)
        crowd_must(place < LOGS ? read_log(place) : list_directory(place), actor->kind);
    actor->ended = crowd_tick();
    actor->has_committed = true;
}

int main(int count, char **arguments)
{
    if (count < 3 || count > 4) {
        fputs("usage: race MOUNT ROUNDS [OPTION OF BEGIN]\n", stderr);
        return 2;
    }
    crowd_init(arguments[1]);
    dice = dice_from_environment(0);
    shared = crowd_share(sizeof *shared);
    begin_option = count == 4 ? arguments[3] : "";
    const bool commits_in_serial_order =
        crowd_reports("stats", "protocol locking") || crowd_reports("stats", "protocol optimistic");
    uint32_t actors = 0;
    for (; round_number < crowd_number(arguments[2]) && !crowd_fault_count(); round_number++) {
        prepare_round();
        crowd_start(WORKERS, work);
        crowd_join();
        survey_everything();
        witness_judge(&shared->testimony, commits_in_serial_order);
        actors += shared->testimony.actor_count;
    }
    if (shared->commits == 0)
        crowd_fault("nothing committed");
    printf("%u rounds, %u transactions and outside calls, %u commits, %u lost conflicts\n",
           round_number, actors, shared->commits, shared->losses);
    return crowd_fault_count() != 0;
}
