/* Draws, from which the shuffles and the coefficients follow: see docs/internals/coding.md.
 *
 * A key of 64-bit words is folded into a state, from which SplitMix64 runs. Each of its outputs
 * gives four 16-bit draws, lowest first.
 */
#ifndef CACHEDAEMON_DRAWS_H
#define CACHEDAEMON_DRAWS_H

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

INLINE uint64_t fold_content(uint64_t seed, const uint8_t *content)
{
    uint64_t state = fold(0, seed);
    for (unsigned at = 0; at < CONTENT_BYTES; at += 8)
        state = fold(state, little_endian(content + at));
    return state;
}

#endif
