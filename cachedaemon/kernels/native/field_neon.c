/* GF(256) on 64-bit Arm, where NEON is always present. */
#include "kernels.h"

#if defined(__aarch64__)
#include <arm_neon.h>
#include <string.h>

#define NAMED(name) neon_##name
#define TARGET
#define VECTOR uint8x16_t
#define TIMES neon_times
#define ROWS 4
#define SPAN 3

INLINE uint8x16_t neon_times(uint8x16_t bytes, uint8_t factor)
{
    const uint8_t *tables = field_nibbles[factor];
    return vqtbl1q_u8(vld1q_u8(tables), bytes & vdupq_n_u8(15)) ^
           vqtbl1q_u8(vld1q_u8(tables + 16), vshrq_n_u8(bytes, 4));
}

#include "field_loops.h"

static bool has_neon(void) { return true; }

const InstructionSet neon_set = {"neon", has_neon, neon_multiply, neon_add_multiple};
#endif
