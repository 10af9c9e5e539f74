/* The earlier values of an input that acts late. */
#include <stdlib.h>
#include <string.h>

/* A dead time may be tuned upward, so at least half this many changes stay beyond its reach. */
#define KEPT 65536

typedef struct { double time, value; } Change;

typedef struct {
    Change *changes;
    size_t count, room;
    int forgot; /* Until then, the first value also stands for all earlier times. */
} History;

/* How many changes came at or before this time. */
static size_t changes_until(const History *history, double time)
{
    size_t low = 0, high = history->count;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (history->changes[middle].time <= time) low = middle + 1; else high = middle;
    }
    return low;
}

/* The input has this value from now on, and the model looks `reach` back. 0 if memory is short. */
static int remember(History *history, double time, double value, double reach)
{
    /* A step that failed may be tried again with another input. */
    if (history->count && history->changes[history->count - 1].time >= time) history->count--;
    if (history->count && history->changes[history->count - 1].value == value) return 1;
    if (history->count == history->room) {
        const size_t stale = changes_until(history, time - reach);
        if (stale >= KEPT && stale >= history->count / 2) {
            const Change *kept = history->changes + stale / 2;
            history->count -= stale / 2;
            memmove(history->changes, kept, history->count * sizeof *kept);
            history->forgot = 1;
        } else {
            const size_t room = 2 * history->room + 64;
            Change *changes = realloc(history->changes, room * sizeof(Change));
            if (!changes) return 0;
            history->changes = changes;
            history->room = room;
        }
    }
    history->changes[history->count].time = time;
    history->changes[history->count++].value = value;
    return 1;
}

/* The value at this time, or NaN if that is forgotten. */
static double recall(const History *history, double time)
{
    const size_t count = changes_until(history, time);
    if (count) return history->changes[count - 1].value;
    return history->forgot ? NAN : history->changes[0].value;
}

/* The time of the first change after this time. */
static double next_change(const History *history, double time)
{
    const size_t count = changes_until(history, time), next = count ? count : 1;
    return next < history->count ? history->changes[next].time : INFINITY;
}
