/* GF(256) modulo 0x11d: the tables, and the arithmetic that any processor can run. */
#include <string.h>

#include "kernels.h"

uint8_t field_inverses[256];
uint8_t field_nibbles[256][32];
uint64_t field_matrices[256];
static uint8_t products[256][256];

static uint8_t times(unsigned left, unsigned right)
{
    unsigned product = 0;
    for (; right; right >>= 1, left = left << 1 ^ (left >> 7) * 0x11D)
        product ^= (right & 1) * left;
    return (uint8_t)product;
}

/* As GF2P8AFFINEQB reads it: byte 7 - i selects the input bits whose parity is output bit i. */
static uint64_t bit_matrix(unsigned factor)
{
    uint64_t matrix = 0;
    for (unsigned input = 0; input < 8; input++)
        EACH_BIT(outputs, times(factor, 1u << input))
            matrix |= bit(8 * (7 - lowest(outputs)) + input);
    return matrix;
}

void field_init(void)
{
    for (unsigned factor = 0; factor < 256; factor++) {
        uint8_t *low = field_nibbles[factor], *high = low + 16;
        for (unsigned nibble = 0; nibble < 16; nibble++) {
            low[nibble] = times(factor, nibble);
            high[nibble] = times(factor, nibble << 4);
        }
        for (unsigned other = 0; other < 256; other++) {
            products[factor][other] = low[other & 15] ^ high[other >> 4];
            if (products[factor][other] == 1)
                field_inverses[factor] = (uint8_t)other;
        }
        field_matrices[factor] = bit_matrix(factor);
    }
}

static void add_bytes(uint8_t *restrict sum, const uint8_t *bytes, uint8_t factor, size_t count)
{
    for (size_t at = 0; at < count; at++)
        sum[at] ^= products[factor][bytes[at]];
}

void multiply(const InstructionSet *set, const Product *product)
{
    size_t done = set->multiply(product), rest = product->width - done;
    for (size_t row = 0; rest && row < product->rows; row++) {
        uint8_t *sum = memset(product->outputs[row] + done, 0, rest);
        for (size_t column = 0; column < product->columns; column++)
            add_bytes(sum, product->inputs[column] + done, product->matrix[row][column], rest);
    }
}

static bool always(void) { return true; }

static size_t no_vectors(const Product *product)
{
    (void)product;
    return 0;
}

static void add_multiple(Row sum, const Row row, uint8_t factor)
{
    add_bytes(sum, row, factor, sizeof(Row));
}

static const InstructionSet scalar_set = {"scalar", always, no_vectors, add_multiple};

const InstructionSet *const instruction_sets[] = {
    &scalar_set,
#if defined(__x86_64__)
    &ssse3_set,
    &avx2_set,
    &avx512_set,
    &gfni_set,
#elif defined(__aarch64__)
    &neon_set,
#endif
    NULL,
};
