/* The cover's queues, and the searches for a cell in them.
 *
 * Each seat has a queue of its cells, in the order of cover_order.c, cut into pages. A page has one
 * bitset for each holder, so that "which of these cells do all those seats hold" is a few vector
 * ANDs. A search ends at the first cell that keeps every candidate. Only if there is none does it
 * count the candidates that each cell keeps. Queues are repacked as they empty, in the same order.
 */
#ifndef CACHEDAEMON_COVER_QUEUE_H
#define CACHEDAEMON_COVER_QUEUE_H

#include <string.h>

#include "kernels.h"

/* A page is as much as fits in vector registers. */
enum { PAGE_WORDS = 32, PAGE_CELLS = PAGE_WORDS * 64 };

static const uint32_t SENT = UINT32_MAX;

typedef struct {
    _Alignas(64) uint64_t words[PAGE_WORDS];
} Bitset;

typedef struct {
    /* By place in the queue: the cell's position in the input, and its useful holders. */
    uint32_t *numbers;
    uint64_t *holders;
    /* The cells in the order in which they open packets, the next to do so, and their end. */
    const uint32_t *openers, *opener, *openers_end;
    /* By position in the input: the cell's place in its queue, or SENT. All queues share this. */
    uint32_t *places;
    /* Holder after holder, `pages` bitsets for each. The queue's own seat marks unsent cells. */
    Bitset *bitsets;
    /* By position in the input, or NULL. All queues share this. */
    const uint8_t *lateness;
    /* Places in use, cells not yet sent, and the place of the first of those. */
    size_t length, left, head;
    size_t pages;
    unsigned seat, all_seats, openers_ease;
} Queue;

INLINE size_t page_count(size_t cells) { return (cells + PAGE_CELLS - 1) / PAGE_CELLS; }

INLINE uint64_t *word_of(const Queue *queue, unsigned seat, size_t place)
{
    return &queue->bitsets[seat * queue->pages + place / PAGE_CELLS].words[place / 64 % PAGE_WORDS];
}

INLINE bool is_unsent(const Queue *queue, size_t place)
{
    return *word_of(queue, queue->seat, place) >> place % 64 & 1;
}

static void index_queue(Queue *queue)
{
    queue->pages = page_count(queue->left);
    memset(queue->bitsets, 0, queue->all_seats * queue->pages * sizeof(Bitset));
    for (size_t place = 0; place < queue->left; place++) {
        queue->places[queue->numbers[place]] = (uint32_t)place;
        EACH_BIT(seats, queue->holders[place] | bit(queue->seat))
            *word_of(queue, lowest(seats), place) |= bit(place % 64);
    }
    queue->length = queue->left;
    queue->head = 0;
}

static void repack(Queue *queue)
{
    size_t kept = 0;
    for (size_t place = queue->head; place < queue->length; place++) {
        queue->numbers[kept] = queue->numbers[place];
        queue->holders[kept] = queue->holders[place];
        kept += is_unsent(queue, place);
    }
    index_queue(queue);
}

INLINE void remove_cell(Queue *queue, size_t place)
{
    *word_of(queue, queue->seat, place) ^= bit(place % 64);
    queue->places[queue->numbers[place]] = SENT;
    if (!--queue->left)
        return;
    if (queue->length > PAGE_CELLS && queue->left < queue->length / 2)
        repack(queue);
    while (!is_unsent(queue, queue->head))
        queue->head++;
}

/* Move on to an opener that is unsent, and say whether there is one. */
INLINE bool find_opener(Queue *queue)
{
    for (; queue->opener < queue->openers_end; queue->opener++) {
        uint32_t place = queue->places[*queue->opener];
        if (place != SENT) {
            unsigned late = queue->lateness ? queue->lateness[*queue->opener] : 0;
            queue->openers_ease = late << 8 | (unsigned)__builtin_popcountll(queue->holders[place]);
            return true;
        }
    }
    return false;
}

INLINE void narrow(Bitset *cells, const Bitset *held)
{
    for (unsigned word = 0; word < PAGE_WORDS; word++)
        cells->words[word] &= held->words[word];
}

INLINE bool overlap(const Bitset *cells, const Bitset *held)
{
    uint64_t common = 0;
    for (unsigned word = 0; word < PAGE_WORDS; word++)
        common |= cells->words[word] & held->words[word];
    return common;
}

INLINE unsigned first_of(const Bitset *cells)
{
    unsigned word = 0;
    while (!cells->words[word])
        word++;
    return word * 64 + lowest(cells->words[word]);
}

/* The unsent cells of a page that all these seats hold. */
INLINE void held_by_all(const Queue *queue, size_t page, uint64_t seats, Bitset *cells)
{
    const Bitset *held = queue->bitsets + page;
    *cells = held[queue->seat * queue->pages];
    EACH_BIT(rest, seats)
        narrow(cells, &held[lowest(rest) * queue->pages]);
}

/* The place of the first cell that all these seats hold, or -1.
 * The cell at `from` is unsent, and none before it fits. */
INLINE ptrdiff_t first_fit(const Queue *queue, uint64_t seats, size_t from)
{
    if (!(seats & ~queue->holders[from] & ~bit(queue->seat)))
        return (ptrdiff_t)from;
    for (size_t page = from / PAGE_CELLS; page < queue->pages; page++) {
        Bitset cells;
        held_by_all(queue, page, seats, &cells);
        if (overlap(&cells, &cells))
            return (ptrdiff_t)(page * PAGE_CELLS + first_of(&cells));
    }
    return -1;
}

/* Keep those of a page's cells that the most candidates hold. All cells are counted at once, in
 * binary, with one bitset for each digit. */
INLINE void keep_most_held(const Queue *queue, size_t page, uint64_t candidates, unsigned digits,
                           Bitset *cells)
{
    const Bitset *held = queue->bitsets + page;
    Bitset counts[6];
    memset(counts, 0, digits * sizeof *counts);
    EACH_BIT(rest, candidates) {
        const uint64_t *words = held[lowest(rest) * queue->pages].words;
        for (unsigned word = 0; word < PAGE_WORDS; word++) {
            uint64_t carry = words[word];
#pragma GCC unroll 6
            for (unsigned digit = 0; digit < digits; digit++) {
                uint64_t before = counts[digit].words[word];
                counts[digit].words[word] ^= carry;
                carry &= before;
            }
        }
    }
    for (unsigned digit = digits; digit--;)
        if (overlap(cells, &counts[digit]))
            narrow(cells, &counts[digit]);
}

/* Of the cells that all members hold, the place of the first that most candidates hold, or -1. */
INLINE ptrdiff_t search(const Queue *queue, uint64_t members, uint64_t candidates)
{
    ptrdiff_t best = first_fit(queue, members | candidates, queue->head);
    if (best >= 0)
        return best;
    int all = __builtin_popcountll(candidates), most = -1;
    for (size_t page = queue->head / PAGE_CELLS; page < queue->pages && most < all - 1; page++) {
        Bitset cells;
        held_by_all(queue, page, members, &cells);
        if (!overlap(&cells, &cells))
            continue;
        /* A constant number of digits lets the compiler unroll the sums. */
        if (all < 8)
            keep_most_held(queue, page, candidates, 3, &cells);
        else if (all < 16)
            keep_most_held(queue, page, candidates, 4, &cells);
        else
            keep_most_held(queue, page, candidates, 6, &cells);
        size_t place = page * PAGE_CELLS + first_of(&cells);
        int kept = __builtin_popcountll(queue->holders[place] & candidates);
        if (kept > most) {
            most = kept;
            best = (ptrdiff_t)place;
        }
    }
    return best;
}

#endif
