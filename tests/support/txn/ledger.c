#include "tests/support/txn/ledger.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

struct replay {
    const struct ledger *ledger;
    uint32_t serial[LEDGER_MAX_RECORDS];
    uint32_t serial_count;
    bool precedes[LEDGER_MAX_RECORDS][LEDGER_MAX_RECORDS];
};

static void sort_by_order(struct replay *replay)
{
    const struct ledger_record *records = replay->ledger->records;
    for (uint32_t index = 0; index < replay->ledger->count; index++) {
        if (records[index].is_snapshot)
            continue;
        uint32_t place = replay->serial_count++;
        for (; place > 0 && records[replay->serial[place - 1]].order > records[index].order;
             place--)
            replay->serial[place] = replay->serial[place - 1];
        replay->serial[place] = index;
    }
}

static const struct ledger_event *last_write(const struct ledger_record *record, uint32_t key)
{
    const struct ledger_event *found = NULL;
    for (uint32_t index = 0; index < record->event_count; index++)
        if (record->events[index].is_write && record->events[index].key == key)
            found = &record->events[index];
    return found;
}

/* Puts `index` after the writers of `key` before `place` in the serial order, and before the rest.
 */
static void place_among_writers(struct replay *replay, uint32_t index, uint32_t key, uint32_t place)
{
    for (uint32_t other_place = 0; other_place < replay->serial_count; other_place++) {
        const uint32_t other = replay->serial[other_place];
        if (other == index || !last_write(&replay->ledger->records[other], key))
            continue;
        if (other_place < place)
            replay->precedes[other][index] = true;
        else
            replay->precedes[index][other] = true;
    }
}

static void replay_snapshot(struct replay *replay, uint32_t index)
{
    const struct ledger_record *records = replay->ledger->records;
    for (uint32_t event = 0; event < records[index].event_count; event++) {
        const struct ledger_event *read = &records[index].events[event];
        uint32_t expected = 0;
        uint32_t read_place = 0;
        for (uint32_t place = 0; place < replay->serial_count; place++) {
            const uint32_t writer = replay->serial[place];
            const struct ledger_event *write = last_write(&records[writer], read->key);
            if (write && writer < records[index].seen_count) {
                expected = write->value;
                read_place = place + 1;
            }
        }
        assert_int_equal(read->value, expected);
        place_among_writers(replay, index, read->key, read_place);
    }
}

static bool is_acyclic(struct replay *replay)
{
    const uint32_t count = replay->ledger->count;
    for (uint32_t via = 0; via < count; via++) {
        if (replay->precedes[via][via])
            return false;
        for (uint32_t from = 0; from < count; from++)
            for (uint32_t to = 0; replay->precedes[from][via] && to < count; to++)
                replay->precedes[from][to] |= replay->precedes[via][to];
    }
    return true;
}

bool ledger_replay(const struct ledger *ledger, uint32_t values[LEDGER_KEY_COUNT])
{
    struct replay replay = {.ledger = ledger};
    sort_by_order(&replay);
    memset(values, 0, LEDGER_KEY_COUNT * sizeof *values);
    for (uint32_t place = 0; place < replay.serial_count; place++) {
        const struct ledger_record *record = &ledger->records[replay.serial[place]];
        for (uint32_t index = 0; index < record->event_count; index++) {
            const struct ledger_event *event = &record->events[index];
            if (event->is_write)
                values[event->key] = event->value;
            else
                assert_int_equal(event->value, values[event->key]);
            place_among_writers(&replay, replay.serial[place], event->key, place);
        }
    }
    for (uint32_t index = 0; index < ledger->count; index++)
        if (ledger->records[index].is_snapshot)
            replay_snapshot(&replay, index);
    return is_acyclic(&replay);
}
