/* Firmware that uses every name of the header of release 0.3, each with the type that it had there. */
#include <stdio.h>
#include "schedule.h"

static void (*const init)(qaoi_state *, uint32_t) = qaoi_init;
static qaoi_action (*const step)(qaoi_state *, const qaoi_seen *) = qaoi_step;
static uint32_t (*const idle_slots)(const qaoi_state *, const qaoi_seen *, uint32_t) = qaoi_idle_slots;
static void (*const skip)(qaoi_state *, const qaoi_seen *, uint32_t) = qaoi_skip;

int main(void) {
    qaoi_state state;
    qaoi_seen seen[QAOI_SOURCES] = {{0, 0, 0, 0, 0, 0, 0}, {0, 0, 0, 0, 0, 0, 0}};
    uint32_t slot = 0;
    printf("sources %d, channels %d, tracks %d, idle %d\n", QAOI_SOURCES, QAOI_CHANNELS, QAOI_TRACKS, QAOI_IDLE);
    init(&state, 7);
    while (slot < 60) {
        seen[0].queried = slot % 2;
        seen[1].queried = slot % 3 == 0;
        seen[0].process_state = (qaoi_count)(seen[0].acked ? 0 : slot % 4);
        for (int i = 0; i < QAOI_SOURCES; i++) {
            seen[i].arrived = 0;
            seen[i].query_state = seen[i].link_state = seen[i].battery = 0;
        }
        qaoi_send send = step(&state, seen).channel[0];
        for (int i = 0; i < QAOI_SOURCES; i++) seen[i].acked = send.source == i;
        uint32_t idle = idle_slots(&state, seen, 3);
        printf("slot %u: source %d, sample %d, code %u, idle %u", (unsigned)slot, (int)send.source, send.sample,
               (unsigned)send.code, (unsigned)idle);
#ifdef QAOI_CYCLE_SLOTS
        printf(", part %u, at %u of %u in cycle %u of %d, started %u\n",
               (unsigned)qaoi_part(1, slot % QAOI_CYCLE_SLOTS, state.cycle).code, (unsigned)state.slot,
               (unsigned)QAOI_CYCLE_SLOTS, (unsigned)state.cycle, QAOI_CYCLES, (unsigned)state.started);
#else
        const qaoi_source_state *own = &state.source[1];
        printf(", ages %u %u, link %u, last %u, has tokens %d, random %u, started %u\n", (unsigned)own->buffer_age,
               (unsigned)own->monitor_age, (unsigned)own->law[2], (unsigned)own->last,
               state.tokens[QAOI_BUCKETS - 1] > 0, (unsigned)state.random, (unsigned)state.started);
#endif
        if (idle) {
            skip(&state, seen, idle);
            for (int i = 0; i < QAOI_SOURCES; i++) seen[i].acked = 0;
        }
        slot += 1 + idle;
    }
    return 0;
}
