/* The vector loops of one instruction set. This is included once for each, after defining:
 *
 *   NAMED(name)    the name with the set's prefix
 *   TARGET         the function attribute that enables the set
 *   VECTOR         its vector of bytes, on which ^ must work
 *   TIMES(v, f)    each byte of v times the factor f
 *   ROWS, SPAN     how many outputs, and how many vectors of each, one pass keeps in registers
 *
 * A pass reads each input once for all its outputs, and each factor's table once for its span.
 */

TARGET INLINE void NAMED(pass)(const Product *product, size_t first, size_t at, size_t rows,
                               size_t span)
{
    VECTOR sums[ROWS][SPAN] = {0};
    const Row *matrix = product->matrix + first;
    for (size_t column = 0; column < product->columns; column++) {
        const uint8_t *input = product->inputs[column] + at;
#pragma GCC unroll 8
        for (size_t row = 0; row < rows; row++)
#pragma GCC unroll 8
            for (size_t part = 0; part < span; part++) {
                VECTOR bytes;
                memcpy(&bytes, input + part * sizeof bytes, sizeof bytes);
                sums[row][part] ^= TIMES(bytes, matrix[row][column]);
            }
    }
#pragma GCC unroll 8
    for (size_t row = 0; row < rows; row++)
#pragma GCC unroll 8
        for (size_t part = 0; part < span; part++) {
            VECTOR sum = sums[row][part];
            memcpy(product->outputs[first + row] + at + part * sizeof sum, &sum, sizeof sum);
        }
}

TARGET INLINE void NAMED(strip)(const Product *product, size_t at, size_t span)
{
    size_t row = 0;
    for (; row + ROWS <= product->rows; row += ROWS)
        NAMED(pass)(product, row, at, ROWS, span);
    for (; row < product->rows; row++)
        NAMED(pass)(product, row, at, 1, span);
}

/* Strip by strip, so that the inputs stay in the first-level cache for all the outputs. */
TARGET static size_t NAMED(multiply)(const Product *product)
{
    size_t at = 0;
    for (; at + SPAN * sizeof(VECTOR) <= product->width; at += SPAN * sizeof(VECTOR))
        NAMED(strip)(product, at, SPAN);
    for (; at + sizeof(VECTOR) <= product->width; at += sizeof(VECTOR))
        NAMED(strip)(product, at, 1);
    return at;
}

TARGET static void NAMED(add_multiple)(Row sum, const Row row, uint8_t factor)
{
    for (size_t at = 0; at < sizeof(Row); at += sizeof(VECTOR)) {
        VECTOR total, bytes;
        memcpy(&total, sum + at, sizeof total);
        memcpy(&bytes, row + at, sizeof bytes);
        total ^= TIMES(bytes, factor);
        memcpy(sum + at, &total, sizeof total);
    }
}

#undef NAMED
#undef TARGET
#undef VECTOR
#undef TIMES
#undef ROWS
#undef SPAN
