/* The order of the cover's queues: by seat, then least held, then with the least company.
 *
 * A cell's circle is its seat and its useful holders. Cells of one circle and different seats fill
 * a packet with no waste. So deal each seat's cells of a circle into layers, one to a layer: a
 * cell's company is the size of its layer. A cell that is alone there would need a packet of its
 * own, which is saved if it fills a gap elsewhere.
 *
 * Layers are dealt from the back, so that a seat's cells of one circle stay in the input's order.
 */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

/* Cells with equally many holders, by seat. They count from 1, and 0 stands for none. */
typedef struct {
    uint64_t circle;
    uint32_t number;
    /* A layer is named by the cell that opened it, which also holds the next layer and the size. */
    uint32_t layer, next_layer;
    uint8_t seat, size;
} Cell;

/* A circle's entry in a hash table. */
typedef struct {
    uint32_t first_layer, latest_cell;
} Slot;

/* Enough that the table stays at most half full. */
static unsigned slot_bits(size_t cells) { return 65 - (unsigned)__builtin_clzll(cells); }

static void deal_layers(Cell *cells, uint32_t count, Slot *slots)
{
    unsigned bits = slot_bits(count);
    memset(slots, 0, bit(bits) * sizeof *slots);
    for (uint32_t at = count; at; at--) {
        Cell *cell = &cells[at];
        size_t probe = cell->circle * 0x9E3779B97F4A7C15u >> (64 - bits);
        while (slots[probe].first_layer && cells[slots[probe].first_layer].circle != cell->circle)
            probe = (probe + 1) & (bit(bits) - 1);
        Slot *slot = &slots[probe];
        const Cell *latest = &cells[slot->latest_cell];
        bool repeats = slot->latest_cell && latest->seat == cell->seat;
        uint32_t *layer = repeats ? &cells[latest->layer].next_layer : &slot->first_layer;
        if (!*layer)
            *layer = at;
        cell->layer = *layer;
        cells[*layer].size++;
        slot->latest_cell = at;
    }
}

/* Append the cells to their seats' queues, least company first. `ends` are the queues' ends. */
static void enqueue(const Cell *cells, uint32_t count, uint32_t *ends, uint32_t *numbers,
                    uint64_t *sorted)
{
    for (uint32_t first = 1, last; first <= count; first = last) {
        unsigned seat = cells[first].seat;
        uint32_t next[MAX_SEATS + 1] = {ends[seat]};
        for (last = first; last <= count && cells[last].seat == seat; last++)
            next[cells[cells[last].layer].size]++;
        for (unsigned size = 1; size <= MAX_SEATS; size++)
            next[size] += next[size - 1];
        for (uint32_t at = first; at < last; at++) {
            uint32_t place = next[cells[cells[at].layer].size - 1]++;
            numbers[place] = cells[at].number;
            sorted[place] = cells[at].circle ^ bit(seat);
        }
        ends[seat] += last - first;
    }
}

bool order_cells(const uint8_t *seats, const uint64_t *holders, size_t count, uint64_t waiting,
                 uint32_t *openers, uint32_t *numbers, uint64_t *sorted)
{
    /* A stable counting sort by seat and number of holders. It leaves the ends in `next`. */
    uint32_t next[MAX_SEATS * MAX_SEATS + 1] = {0}, totals[MAX_SEATS] = {0}, ends[MAX_SEATS];
    uint32_t most = 0;
    for (size_t at = 0; at < count; at++) {
        int held = __builtin_popcountll(holders[at] & waiting & ~bit(seats[at]));
        next[seats[at] * MAX_SEATS + held + 1]++;
        if (++totals[held] > most)
            most = totals[held];
    }
    for (unsigned group = 0; group < MAX_SEATS * MAX_SEATS; group++)
        next[group + 1] += next[group];
    for (unsigned seat = 0; seat < MAX_SEATS; seat++)
        ends[seat] = next[seat * MAX_SEATS];
    for (size_t at = 0; at < count; at++) {
        uint64_t useful = holders[at] & waiting & ~bit(seats[at]);
        uint32_t place = next[seats[at] * MAX_SEATS + __builtin_popcountll(useful)]++;
        openers[place] = (uint32_t)at;
        sorted[place] = useful;
    }

    /* Circles of different sizes never meet, so one size at a time keeps the table small. */
    Cell *cells = calloc((size_t)most + 1, sizeof *cells);
    Slot *slots = calloc(bit(slot_bits(most)), sizeof *slots);
    bool enough = cells && slots;
    for (unsigned held = 0; enough && held < MAX_SEATS; held++) {
        if (!totals[held])
            continue;
        Cell *cell = cells;
        for (uint8_t seat = 0; seat < MAX_SEATS; seat++)
            for (uint32_t at = ends[seat]; at < next[seat * MAX_SEATS + held]; at++)
                *++cell = (Cell){sorted[at] | bit(seat), openers[at], .seat = seat};
        deal_layers(cells, totals[held], slots);
        enqueue(cells, totals[held], ends, numbers, sorted);
    }
    free(cells);
    free(slots);
    return enough;
}

/* A stable counting sort of one seat's cells, with their holders if those are given. */
static void sort_seat(uint32_t *numbers, uint64_t *holders, size_t count, const uint8_t *lateness,
                      uint32_t *old_numbers, uint64_t *old_holders)
{
    uint32_t next[HOLDER_EASE * MAX_SEATS + 256 + 1] = {0};
    for (size_t at = 0; at < count; at++) {
        old_numbers[at] = numbers[at];
        old_holders[at] = holders ? holders[at] : 0;
        next[ease(old_holders[at], lateness, numbers + at) + 1]++;
    }
    for (size_t key = 1; key < sizeof next / sizeof *next; key++)
        next[key] += next[key - 1];
    for (size_t at = 0; at < count; at++) {
        uint32_t place = next[ease(old_holders[at], lateness, old_numbers + at)]++;
        numbers[place] = old_numbers[at];
        if (holders)
            holders[place] = old_holders[at];
    }
}

bool order_by_lateness(const uint8_t *seats, const uint8_t *lateness, size_t count,
                       uint32_t *openers, uint32_t *numbers, uint64_t *sorted)
{
    uint32_t *old_numbers = calloc(count, sizeof *old_numbers);
    uint64_t *old_holders = calloc(count, sizeof *old_holders);
    bool enough = old_numbers && old_holders;
    for (size_t first = 0, last = 0; enough && first < count; first = last) {
        while (last < count && seats[numbers[last]] == seats[numbers[first]])
            last++;
        sort_seat(openers + first, NULL, last - first, lateness, old_numbers, old_holders);
        sort_seat(numbers + first, sorted + first, last - first, lateness, old_numbers, old_holders);
    }
    free(old_numbers);
    free(old_holders);
    return enough;
}
