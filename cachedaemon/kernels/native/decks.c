/* The shuffle of scheme 2, in which the slots of a deck are dealt their cells together.
 * It is a stored format: see docs/internals/coding.md.
 */
#include <stdlib.h>

#include "draws.h"

enum { STEERED_LAYERS = 8, SMALL_DECK = 24, LARGE_DECK_LAYERS = 6, TALLY_BITS = 20 };

typedef struct {
    uint64_t state, word;
    unsigned left;
} Draws;

INLINE unsigned below(Draws *draws, unsigned limit)
{
    if (!draws->left--) {
        draws->word = mix(draws->state += STEP);
        draws->left = 3;
    }
    unsigned draw = draws->word & 0xFFFF;
    draws->word >>= 16;
    return draw * limit >> 16;
}

static void shuffle(Draws *draws, unsigned count, uint8_t *order)
{
    for (unsigned at = 0; at < count; at++) {
        unsigned other = below(draws, at + 1);
        order[at] = (uint8_t)at;
        order[at] = order[other];
        order[other] = (uint8_t)at;
    }
}

INLINE uint8_t *tally_of(uint8_t *tallies, uint64_t holders)
{
    return &tallies[holders * STEP >> (64 - TALLY_BITS)];
}

/* Of `choices`, counting round from a random one, the first that makes the rarest set of holders. */
static unsigned choose(Draws *draws, uint64_t choices, uint64_t holders, uint8_t *tallies)
{
    uint64_t later = choices;
    for (unsigned skip = below(draws, (unsigned)__builtin_popcountll(choices)); skip; skip--)
        later &= later - 1;
    uint64_t parts[2] = {later, choices ^ later};
    unsigned best = lowest(later);
    if (!tallies)
        return best;
    uint8_t *least = tally_of(tallies, holders | bit(best));
    for (unsigned part = 0; part < 2; part++)
        EACH_BIT(rest, parts[part]) {
            uint8_t *tally = tally_of(tallies, holders | bit(lowest(rest)));
            if (*tally < *least) {
                least = tally;
                best = lowest(rest);
            }
        }
    *least += *least < UINT8_MAX;
    return best;
}

/* `rows` has the block's row of each slot. */
static void deal_generation(Draws *draws, unsigned slots, unsigned quarter, uint8_t *tallies,
                            uint8_t *rows)
{
    uint8_t order[GENERATION_CELLS], turn_order[MAX_SLOTS], taken[MAX_SLOTS] = {0};
    uint64_t holders[GENERATION_CELLS] = {0}, everyone = ~(uint64_t)0 >> (64 - slots);
#define TAKE(slot, cell)                                                                           \
    (rows[(slot) * BLOCK_CELLS + 4 * taken[slot]++ + (quarter + (slot)) % 4] =                     \
         (uint8_t)(4 * (cell) + quarter))

    /* Slots come in the order of the ranks that they give this generation's cells. */
    shuffle(draws, slots, order);
    for (unsigned step = 0, count = 0; step < 4; step++)
        for (unsigned at = 0; at < slots; at++)
            if ((quarter + order[at]) % 4 == step)
                turn_order[count++] = order[at];

    for (unsigned layer = 0; layer < (slots <= SMALL_DECK ? slots : LARGE_DECK_LAYERS); layer++) {
        unsigned due[MAX_SLOTS];
        uint64_t behind = 0;
        for (unsigned at = 0; at < slots; at++) {
            unsigned slot = turn_order[at];
            due[slot] = (GENERATION_CELLS * (layer + 1) + slots - 1 - at) / slots;
            behind |= taken[slot] < due[slot] ? bit(slot) : 0;
        }
        shuffle(draws, GENERATION_CELLS, order);
        for (unsigned at = 0; at < GENERATION_CELLS; at++) {
            unsigned cell = order[at];
            uint64_t lacking = everyone & ~holders[cell];
            unsigned slot = choose(draws, lacking & behind ? lacking & behind : lacking,
                                   holders[cell], layer < STEERED_LAYERS ? tallies : NULL);
            holders[cell] |= bit(slot);
            TAKE(slot, cell);
            if (taken[slot] >= due[slot])
                behind &= ~bit(slot);
        }
    }

    for (unsigned slot = 0; slots > SMALL_DECK && slot < slots; slot++) {
        shuffle(draws, GENERATION_CELLS, order);
        for (unsigned at = 0; at < GENERATION_CELLS; at++)
            if (!(holders[order[at]] & bit(slot)))
                TAKE(slot, order[at]);
    }
#undef TAKE
}

bool deck_table(unsigned slots, uint8_t *table)
{
    uint8_t *tallies = calloc((size_t)1 << TALLY_BITS, 1);
    if (!tallies)
        return false;
    Draws draws = {.state = fold(0, slots)};
    for (unsigned block = 0; block < DECK_BLOCKS; block++)
        for (unsigned quarter = 0; quarter < 4; quarter++)
            deal_generation(&draws, slots, quarter, tallies, table + block * slots * BLOCK_CELLS);
    free(tallies);
    return true;
}

void deal_slot(uint64_t seed, const uint8_t *table, const uint8_t *content, uint64_t block,
               unsigned level, uint8_t cells[BLOCK_CELLS])
{
    unsigned slots = deck_size(seed);
    uint8_t stand_ins[MAX_SLOTS], places[BLOCK_CELLS];
    Draws draws = {.state = fold_content(seed >> 8, content)};
    size_t table_block = (below(&draws, DECK_BLOCKS) + block) % DECK_BLOCKS;
    shuffle(&draws, slots, stand_ins);
    const uint8_t *row = table + (table_block * slots + stand_ins[seed & 0xFF]) * BLOCK_CELLS;
    deal(seed >> 8, content, block, BLOCK_CELLS, places);
    for (unsigned rank = 0; rank < level; rank++)
        cells[rank] = places[row[rank]];
}
