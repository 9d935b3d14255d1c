/* Run one kernel without Python, for test_arm.py. Arguments come on stdin, results go to stdout.
 *
 * Usage: arm_driver SET draws|encode|eliminate|cover
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

static void *next_bytes(size_t count)
{
    void *bytes = malloc(count + 1);
    if (!bytes || fread(bytes, 1, count, stdin) != count)
        exit(1);
    return bytes;
}

static uint64_t next_word(void) { return *(uint64_t *)next_bytes(8); }

static void run_draws(void)
{
    uint64_t seed = next_word(), block = next_word();
    uint8_t cells[BLOCK_CELLS], ranks[BLOCK_CELLS];
    Row row;
    deal(seed, next_bytes(CONTENT_BYTES), block, BLOCK_CELLS, cells);
    for (unsigned rank = 0; rank < BLOCK_CELLS; rank++)
        ranks[cells[rank]] = (uint8_t)rank;
    draw_coefficients(seed, row);
    fwrite(ranks, 1, sizeof ranks, stdout);
    fwrite(row, 1, sizeof row, stdout);
}

static void run_encode(const InstructionSet *set)
{
    size_t rows = next_word(), columns = next_word(), width = next_word();
    Row matrix[rows];
    const uint8_t *inputs[columns];
    uint8_t *outputs[rows], sums[rows][width];
    for (size_t row = 0; row < rows; row++) {
        draw_coefficients(next_word(), matrix[row]);
        outputs[row] = sums[row];
    }
    for (size_t column = 0; column < columns; column++)
        inputs[column] = next_bytes(width);
    multiply(set, &(Product){(const Row *)matrix, inputs, outputs, rows, columns, width});
    fwrite(sums, 1, sizeof sums, stdout);
}

static void run_eliminate(const InstructionSet *set)
{
    uint64_t unknown = next_word(), count = next_word();
    Solution solution;
    eliminate(set, unknown, next_bytes(8 * count), count, &solution);
    fwrite(&solution.undetermined, 8, 1, stdout);
    EACH_BIT(traded, unknown & ~solution.undetermined)
        fwrite(solution.rows[lowest(traded)], 1, sizeof(Row), stdout);
}

static void run_cover(const InstructionSet *set)
{
    size_t count = next_word(), max_members = next_word();
    const uint8_t *seats = next_bytes(count);
    uint64_t *holders = next_bytes(8 * count), recipients[count];
    uint32_t cells[count];
    ptrdiff_t packets =
        cover(set, seats, holders, NULL, count, (unsigned)max_members, recipients, cells);
    if (packets < 0)
        exit(1);
    fwrite(recipients, 8, (size_t)packets, stdout);
    fwrite(cells, 4, count, stdout);
}

int main(int count, char **arguments)
{
    if (count != 3)
        return 2;
    const InstructionSet *const *set = instruction_sets;
    while (*set && strcmp((*set)->name, arguments[1]))
        set++;
    if (!*set || !(*set)->supported())
        return 2;
    field_init();
    if (!strcmp(arguments[2], "draws"))
        run_draws();
    else if (!strcmp(arguments[2], "encode"))
        run_encode(*set);
    else if (!strcmp(arguments[2], "eliminate"))
        run_eliminate(*set);
    else if (!strcmp(arguments[2], "cover"))
        run_cover(*set);
    else
        return 2;
    return 0;
}
