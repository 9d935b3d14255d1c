/* Gauss-Jordan elimination that trades unknown cells, one by one, for combinations.
 *
 * After each trade, rows[c] gives the traded cell c as a sum over the generation's 64 places, each
 * of which holds its own cell or, if that was traded, its combination. Only coefficients are
 * touched here. Once nothing is undetermined, one matrix product gives every missing cell.
 */
#include <string.h>

#include "kernels.h"

void eliminate(const InstructionSet *set, uint64_t unknown, const uint64_t *tags, size_t count,
               Solution *solution)
{
    Row *rows = solution->rows;
    uint64_t traded = 0;
    for (size_t number = 0; number < count && unknown; number++) {
        Row given, row;
        draw_coefficients(tags[number], given);
        memcpy(row, given, sizeof row);
        EACH_BIT(cells, traded)
            row[lowest(cells)] = 0;
        EACH_BIT(cells, traded)
            set->add_multiple(row, rows[lowest(cells)], given[lowest(cells)]);

        uint64_t open = unknown;
        while (open && !row[lowest(open)])
            open &= open - 1;
        if (!open)
            continue; /* It follows from the earlier ones. */

        unsigned pivot = lowest(open);
        uint8_t inverse = field_inverses[row[pivot]];
        row[pivot] = 1;
        memset(rows[pivot], 0, sizeof(Row));
        set->add_multiple(rows[pivot], row, inverse);
        /* The extra 1 cancels each earlier row's own factor for the pivot. */
        memcpy(row, rows[pivot], sizeof row);
        row[pivot] ^= 1;
        EACH_BIT(cells, traded)
            set->add_multiple(rows[lowest(cells)], row, rows[lowest(cells)][pivot]);

        solution->traded[pivot] = number;
        traded |= bit(pivot);
        unknown ^= bit(pivot);
    }
    solution->undetermined = unknown;
}
