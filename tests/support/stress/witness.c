/*
 * Keeps the transitive closure of "comes before" over the committed actors, starting from real
 * time. Whoever missed a fact came before its maker or after its ender; such a choice is settled
 * once the closure rules one side out. So every cycle reported is real.
 */
#include "tests/support/stress/witness.h"

#include "tests/support/stress/crowd.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

enum {
    NOBODY = WITNESS_MAX_ACTORS,
    WORD_BITS = 64,
    ROW_WORDS = WITNESS_MAX_ACTORS / WORD_BITS
};

struct writer {
    uint32_t actor;
    uint32_t event;
};

struct trial {
    const struct testimony *testimony;
    uint32_t actor_count;
    bool orders_outside_reads;
    bool has_learned;
    bool has_failed;
    struct writer makers[WITNESS_MAX_FACTS];
    struct writer enders[WITNESS_MAX_FACTS];
    uint64_t precedes[WITNESS_MAX_ACTORS][ROW_WORDS];
    uint16_t reasons[WITNESS_MAX_ACTORS][WITNESS_MAX_ACTORS]; /* of an edge: its fact, plus one */
    uint64_t unseen_until[WITNESS_MAX_ACTORS];
    uint64_t seen_by[WITNESS_MAX_ACTORS];
};

static struct trial trial;

static const struct actor *actor_at(uint32_t index)
{
    return &trial.testimony->actors[index];
}

static void describe(uint32_t index)
{
    static const char *const VERBS[] = {"made", "ended", "saw", "missed", "surveyed"};
    if (index == NOBODY)
        return;
    const struct actor *actor = actor_at(index);
    printf("  %u, %s, ticks %" PRIu64 "..%" PRIu64 "..%" PRIu64 ":", index, actor->kind,
           actor->began, actor->committing, actor->ended);
    for (const struct event *event = actor->events; event < actor->events + actor->event_count;
         event++) {
        printf(" %s %u", VERBS[event->kind], event->subject);
        for (uint32_t at = 0; at < event->seen_count; at++)
            printf("%c%u", at ? ',' : '=', event->seen[at]);
    }
    printf("\n");
}

/* Only the first fault of a trial is reported, since the rest follow from it. */
static void convict(const char *charge, uint32_t actor, uint32_t fact)
{
    if (trial.has_failed)
        return;
    trial.has_failed = true;
    crowd_fault("%s: actor %u, fact %u of place %u", charge, actor, fact,
                trial.testimony->places[fact]);
    describe(actor);
    describe(trial.makers[fact].actor);
    describe(trial.enders[fact].actor);
}

/* ---- The serial order ---- */

static bool is_in_order(uint32_t index)
{
    return actor_at(index)->has_committed &&
           (trial.orders_outside_reads || !actor_at(index)->is_outside_read);
}

static bool precedes(uint32_t first, uint32_t second)
{
    return trial.precedes[first][second / WORD_BITS] >> (second % WORD_BITS) & 1;
}

static void set_precedes(uint32_t first, uint32_t second)
{
    trial.precedes[first][second / WORD_BITS] |= UINT64_C(1) << (second % WORD_BITS);
}

static void describe_path(uint32_t from, uint32_t to)
{
    while (from != to) {
        uint32_t next = to;
        if (!trial.reasons[from][to] && actor_at(from)->ended > actor_at(to)->began)
            for (next = 0;
                 !precedes(next, to) || !precedes(from, next) ||
                 (!trial.reasons[from][next] && actor_at(from)->ended > actor_at(next)->began);)
                next++;
        describe(from);
        if (trial.reasons[from][next])
            printf("    precedes, by fact %d,\n", trial.reasons[from][next] - 1);
        else
            printf("    ended before the beginning of\n");
        from = next;
    }
    describe(to);
}

static void order(uint32_t first, uint32_t second, uint32_t fact)
{
    if (first == second || trial.has_failed || !is_in_order(first) || !is_in_order(second) ||
        precedes(first, second))
        return;
    if (precedes(second, first)) {
        trial.has_failed = true;
        crowd_fault("dependency cycle: %u precedes %u by fact %u of place %u, and yet", first,
                    second, fact, trial.testimony->places[fact]);
        describe_path(second, first);
        return;
    }
    trial.has_learned = true;
    trial.reasons[first][second] = (uint16_t)(fact + 1);
    for (uint32_t earlier = 0; earlier < trial.actor_count; earlier++) {
        if (earlier != first && !precedes(earlier, first))
            continue;
        set_precedes(earlier, second);
        for (uint32_t word = 0; word < ROW_WORDS; word++)
            trial.precedes[earlier][word] |= trial.precedes[second][word];
    }
}

/* ---- The instant of each commit ---- */

static void bound_instant(uint32_t writer, uint32_t reader, bool was_seen, uint32_t fact)
{
    const struct actor *read = actor_at(reader);
    if (!read->is_outside_read)
        return;
    if (was_seen && read->ended < trial.seen_by[writer]) {
        trial.seen_by[writer] = read->ended;
        trial.has_learned = true;
    } else if (!was_seen && read->began > trial.unseen_until[writer]) {
        trial.unseen_until[writer] = read->began;
        trial.has_learned = true;
    }
    if (trial.unseen_until[writer] > trial.seen_by[writer])
        convict("a commit was seen, and later not seen", reader, fact);
}

static void read_after(uint32_t writer, uint32_t reader, uint32_t fact)
{
    bound_instant(writer, reader, true, fact);
    order(writer, reader, fact);
}

static void read_before(uint32_t writer, uint32_t reader, uint32_t fact)
{
    bound_instant(writer, reader, false, fact);
    order(reader, writer, fact);
}

/* ---- Weighing what was seen ---- */

static void weigh_absence(uint32_t reader, uint32_t maker, uint32_t ender, uint32_t fact)
{
    const struct actor *read = actor_at(reader);
    if (ender == NOBODY || precedes(reader, ender) ||
        (read->is_outside_read && read->ended < trial.unseen_until[ender]))
        read_before(maker, reader, fact);
    else if (precedes(maker, reader) ||
             (read->is_outside_read && read->began > trial.seen_by[maker]))
        read_after(ender, reader, fact);
}

static void weigh(uint32_t reader, uint32_t event, uint32_t fact, bool was_there)
{
    const struct writer maker = trial.makers[fact];
    const struct writer ender = trial.enders[fact];
    if (maker.actor == NOBODY) {
        if (was_there)
            convict("a read of what no commit wrote", reader, fact);
    } else if (maker.actor == reader || (ender.actor == reader && event > ender.event)) {
        const bool is_made = maker.actor != reader || event > maker.event;
        const bool is_ended = ender.actor == reader && event > ender.event;
        if (was_there != (is_made && !is_ended))
            convict("a transaction does not see its own writes", reader, fact);
    } else if (was_there) {
        read_after(maker.actor, reader, fact);
        if (ender.actor != NOBODY)
            read_before(ender.actor, reader, fact);
    } else if (ender.actor == reader) {
        read_before(maker.actor, reader, fact);
    } else if (maker.actor != ender.actor) {
        weigh_absence(reader, maker.actor, ender.actor, fact);
    }
}

static void weigh_survey(uint32_t reader, uint32_t index, const struct event *survey)
{
    bool was_there[WITNESS_MAX_FACTS] = {false};
    for (uint32_t at = 0; at < survey->seen_count; at++) {
        const uint32_t fact = survey->seen[at];
        if (fact >= trial.testimony->fact_count || was_there[fact] ||
            trial.testimony->places[fact] != survey->subject) {
            convict("a survey has a stray or repeated fact", reader, fact % WITNESS_MAX_FACTS);
            return;
        }
        was_there[fact] = true;
    }
    for (uint32_t fact = 0; fact < trial.testimony->fact_count; fact++)
        if (trial.testimony->places[fact] == survey->subject)
            weigh(reader, index, fact, was_there[fact]);
    for (uint32_t at = 1; survey->is_ordered && !trial.has_failed && at < survey->seen_count; at++)
        order(trial.makers[survey->seen[at - 1]].actor, trial.makers[survey->seen[at]].actor,
              survey->seen[at]);
}

static void weigh_actor(uint32_t reader)
{
    const struct actor *actor = actor_at(reader);
    for (uint32_t index = 0; actor->has_committed && index < actor->event_count; index++) {
        const struct event *event = &actor->events[index];
        if (event->kind == EVENT_SURVEYED)
            weigh_survey(reader, index, event);
        else if (event->kind != EVENT_MADE)
            weigh(reader, index, event->subject, event->kind != EVENT_MISSED);
    }
}

static void enrol(uint32_t index)
{
    const struct actor *actor = actor_at(index);
    trial.unseen_until[index] = actor->committing;
    trial.seen_by[index] = actor->ended;
    for (uint32_t later = 0; later < trial.actor_count; later++)
        if (is_in_order(index) && is_in_order(later) && actor->ended < actor_at(later)->began)
            set_precedes(index, later);
    for (uint32_t at = 0; actor->has_committed && at < actor->event_count; at++) {
        const struct event *event = &actor->events[at];
        if (event->kind != EVENT_MADE && event->kind != EVENT_ENDED)
            continue;
        struct writer *writer =
            &(event->kind == EVENT_MADE ? trial.makers : trial.enders)[event->subject];
        if (writer->actor != NOBODY)
            convict("two commits did what only one can", index, event->subject);
        *writer = (struct writer){index, at};
    }
}

void witness_judge(const struct testimony *testimony, bool commits_in_serial_order)
{
    memset(&trial, 0, sizeof trial);
    trial.testimony = testimony;
    trial.actor_count = testimony->actor_count;
    trial.orders_outside_reads = commits_in_serial_order;
    for (uint32_t fact = 0; fact < WITNESS_MAX_FACTS; fact++)
        trial.makers[fact].actor = trial.enders[fact].actor = NOBODY;
    for (uint32_t index = 0; index < trial.actor_count; index++)
        enrol(index);
    do {
        trial.has_learned = false;
        for (uint32_t index = 0; index < trial.actor_count; index++)
            weigh_actor(index);
    } while (trial.has_learned && !trial.has_failed);
}
