/* The shuffle and the coefficients. Both are stored or wire formats: see docs/coding.md.
 *
 * A key of 64-bit words is folded into a state, from which SplitMix64 runs. Each of its outputs
 * gives four 16-bit draws, lowest first.
 */
#include "kernels.h"

static const uint64_t STEP = 0x9E3779B97F4A7C15u;

INLINE uint64_t mix(uint64_t word)
{
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9u;
    word = (word ^ word >> 27) * 0x94D049BB133111EBu;
    return word ^ word >> 31;
}

INLINE uint64_t fold(uint64_t state, uint64_t word) { return mix((state ^ word) + STEP); }

INLINE uint64_t little_endian(const uint8_t *bytes)
{
    uint64_t word = 0;
    for (unsigned at = 0; at < 8; at++)
        word |= (uint64_t)bytes[at] << 8 * at;
    return word;
}

void deal(uint64_t seed, const uint8_t *content, uint64_t block, unsigned level,
          uint8_t cells[BLOCK_CELLS])
{
    uint64_t state = fold(0, seed);
    for (unsigned at = 0; at < CONTENT_BYTES; at += 8)
        state = fold(state, little_endian(content + at));
    state = fold(state, block);

    uint8_t deck[BLOCK_CELLS];
    for (unsigned cell = 0; cell < BLOCK_CELLS; cell++)
        deck[cell] = (uint8_t)cell;
    /* Whole turns, so up to three cells more than were asked for. */
    for (unsigned turn = 0; turn * 4 < level; turn++) {
        uint64_t draws = mix(state += STEP);
        for (unsigned quarter = 0; quarter < 4; quarter++, draws >>= 16) {
            unsigned top = quarter * GENERATION_CELLS + turn;
            unsigned pick = top + (unsigned)((draws & 0xFFFF) * (GENERATION_CELLS - turn) >> 16);
            cells[turn * 4 + quarter] = deck[pick];
            deck[pick] = deck[top];
        }
    }
}

void draw_coefficients(uint64_t tag, uint8_t row[GENERATION_CELLS])
{
    uint64_t state = fold(0, tag);
    for (unsigned cell = 0; cell < GENERATION_CELLS; cell += 4) {
        uint64_t draws = mix(state += STEP);
        for (unsigned next = 0; next < 4; next++, draws >>= 16)
            row[cell + next] = (uint8_t)(1 + ((draws & 0xFFFF) * 255 >> 16));
    }
}
