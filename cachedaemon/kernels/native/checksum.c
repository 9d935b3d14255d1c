/* zlib's CRC-32. A device checks several cached cells for each that it receives. */
#include "kernels.h"

static uint32_t tables[8][256];

/* Eight bytes at a step. */
static uint32_t by_tables(uint32_t crc, const uint8_t *bytes, size_t count)
{
    for (; count >= 8; count -= 8, bytes += 8) {
        uint32_t before = crc;
        crc = 0;
#pragma GCC unroll 4
        for (unsigned at = 0; at < 4; at++)
            crc ^= tables[7 - at][(before >> 8 * at & 255) ^ bytes[at]] ^ tables[3 - at][bytes[4 + at]];
    }
    while (count--)
        crc = crc >> 8 ^ tables[0][(crc ^ *bytes++) & 255];
    return crc;
}

static uint32_t (*update)(uint32_t, const uint8_t *, size_t) = by_tables;

#if defined(__x86_64__)
#include <immintrin.h>

enum { LANE_BYTES = 16, LANES = 4, STEP_BYTES = LANES * LANE_BYTES };

#define CARRYLESS __attribute__((target("pclmul")))

/* `powers` are the remainders of the two powers of x that move each half of `lane` onto `next`. */
CARRYLESS static inline __m128i fold(__m128i lane, __m128i powers, __m128i next)
{
    return _mm_clmulepi64_si128(lane, powers, 0) ^ _mm_clmulepi64_si128(lane, powers, 0x11) ^ next;
}

/* Folds the input down to one lane with the same remainder, and leaves that to the tables. */
CARRYLESS static uint32_t by_folding(uint32_t crc, const uint8_t *bytes, size_t count)
{
    if (count < STEP_BYTES)
        return by_tables(crc, bytes, count);
    const __m128i by_step = {0x154442BD4, 0x1C6E41596}, by_lane = {0x1751997D0, 0x0CCAA009E};
    __m128i lanes[LANES];
    for (unsigned lane = 0; lane < LANES; lane++, bytes += LANE_BYTES)
        lanes[lane] = _mm_loadu_si128((const __m128i_u *)bytes);
    lanes[0] ^= _mm_cvtsi32_si128((int)crc);
    for (count -= STEP_BYTES; count >= STEP_BYTES; count -= STEP_BYTES)
        for (unsigned lane = 0; lane < LANES; lane++, bytes += LANE_BYTES)
            lanes[lane] = fold(lanes[lane], by_step, _mm_loadu_si128((const __m128i_u *)bytes));
    for (unsigned lane = 1; lane < LANES; lane++)
        lanes[0] = fold(lanes[0], by_lane, lanes[lane]);
    return by_tables(by_tables(0, (const uint8_t *)lanes, LANE_BYTES), bytes, count);
}
#endif

void checksum_init(void)
{
    for (unsigned byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (unsigned step = 0; step < 64; step++) {
            crc = crc >> 1 ^ (crc & 1) * 0xEDB88320u;
            if (step % 8 == 7)
                tables[step / 8][byte] = crc;
        }
    }
#if defined(__x86_64__)
    if (__builtin_cpu_supports("pclmul"))
        update = by_folding;
#endif
}

uint32_t checksum(uint32_t start, const uint8_t *bytes, size_t count)
{
    return ~update(~start, bytes, count);
}
