/* The kernels, in plain C with no Python in them. Callers check every length first. */
#ifndef CACHEDAEMON_KERNELS_H
#define CACHEDAEMON_KERNELS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { BLOCK_CELLS = 256, GENERATION_CELLS = 64, MAX_SEATS = 64, CONTENT_BYTES = 32 };

#define INLINE static inline __attribute__((always_inline))

INLINE uint64_t bit(unsigned position) { return (uint64_t)1 << position; }
INLINE unsigned lowest(uint64_t mask) { return (unsigned)__builtin_ctzll(mask); }

/* Run the next statement with `rest` losing its lowest set bit each time. */
#define EACH_BIT(rest, mask) for (uint64_t rest = (mask); rest; rest &= rest - 1)

/* draws.c: everything that follows from a seed or a tag. */

/* Write the cells of ranks 0 to level - 1. */
void deal(uint64_t seed, const uint8_t *content, uint64_t block, unsigned level,
          uint8_t cells[BLOCK_CELLS]);
void draw_coefficients(uint64_t tag, uint8_t row[GENERATION_CELLS]);

/* decks.c: a dealt seed has its slot in the low byte, and its deck's size in the next. */

enum { MAX_SLOTS = 64, DECK_BLOCKS = 64 };

INLINE unsigned deck_size(uint64_t seed) { return seed >> 8 & 0xFF; }

/* Write a row of 256 bytes for each block and slot. Returns false if memory ran out. */
bool deck_table(unsigned slots, uint8_t *table);
/* As `deal`, given the table of the seed's deck. */
void deal_slot(uint64_t seed, const uint8_t *table, const uint8_t *content, uint64_t block,
               unsigned level, uint8_t cells[BLOCK_CELLS]);

/* field.c, field_x86.c, field_neon.c: GF(256). */

typedef uint8_t Row[GENERATION_CELLS];

/* outputs[r] = the sum over c of matrix[r][c] * inputs[c]. No output overlaps an input. */
typedef struct {
    const Row *matrix;
    const uint8_t *const *inputs;
    uint8_t *const *outputs;
    size_t rows, columns, width;
} Product;

typedef struct {
    const char *name;
    bool (*supported)(void);
    /* Does the leading bytes of every output, as far as whole vectors go, and says how many. */
    size_t (*multiply)(const Product *product);
    /* sum += factor * row */
    void (*add_multiple)(Row sum, const Row row, uint8_t factor);
} InstructionSet;

/* Slowest first, and then NULL. */
extern const InstructionSet *const instruction_sets[];
extern const InstructionSet ssse3_set, avx2_set, avx512_set, gfni_set, neon_set;

extern uint8_t field_inverses[256];
/* A factor times each low nibble, and then times each high nibble. */
extern uint8_t field_nibbles[256][32];
/* Multiplication by a factor, as an 8 by 8 matrix of bits. */
extern uint64_t field_matrices[256];

void field_init(void);
void multiply(const InstructionSet *set, const Product *product);

/* eliminate.c */

typedef struct {
    /* The unknown cells that the combinations leave open. */
    uint64_t undetermined;
    /* For each other unknown cell: which combination took its place in the generation... */
    size_t traded[GENERATION_CELLS];
    /* ...and the factors that give the cell back from the generation with all trades made. */
    Row rows[GENERATION_CELLS];
} Solution;

void eliminate(const InstructionSet *set, uint64_t unknown, const uint64_t *tags, size_t count,
               Solution *solution);

/* checksum.c */

void checksum_init(void);
/* zlib's CRC-32. */
uint32_t checksum(uint32_t start, const uint8_t *bytes, size_t count);

/* cover.c, cover_order.c */

/* Write each queue's cells, by position in the input, and their holders among the `waiting` seats.
 * `openers` gets the same cells, in the input's order where they are equally held.
 * There is at least one cell. Returns false if memory ran out. */
bool order_cells(const uint8_t *seats, const uint64_t *holders, size_t count, uint64_t waiting,
                 uint32_t *openers, uint32_t *numbers, uint64_t *sorted);
/* Sorts those again: the openers by lateness, and the queues by ease. */
bool order_by_lateness(const uint8_t *seats, const uint8_t *lateness, size_t count,
                       uint32_t *openers, uint32_t *numbers, uint64_t *sorted);

/* A cell is the easier to place the more hold it, and the later it is needed. */
enum { HOLDER_EASE = 4 };

INLINE unsigned ease(uint64_t holders, const uint8_t *lateness, const uint32_t *number)
{
    return HOLDER_EASE * (unsigned)__builtin_popcountll(holders) + (lateness ? lateness[*number] : 0);
}

/* Both outputs have room for `count` entries. Returns the packets, or -1 if memory ran out. */
ptrdiff_t cover(const InstructionSet *set, const uint8_t *seats, const uint64_t *holders,
                const uint8_t *lateness, size_t count, unsigned max_members, uint64_t *recipients,
                uint32_t *cells);

#endif
