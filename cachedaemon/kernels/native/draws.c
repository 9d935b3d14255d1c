/* The shuffle of scheme 1, and the coefficients. Both are stored or wire formats. */
#include "draws.h"

void deal(uint64_t seed, const uint8_t *content, uint64_t block, unsigned level,
          uint8_t cells[BLOCK_CELLS])
{
    uint64_t state = fold(fold_content(seed, content), block);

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
