/* The greedy clique cover that cover.py describes.
 *
 * Each seat has a queue of its cells, least held first, cut into pages. A page has one bitset for
 * each holder, so that "which of these cells do all those seats hold" is a few vector ANDs. A
 * search leaves a page as soon as it cannot beat the best cell so far, and ends at the first cell
 * that keeps every candidate. Queues are repacked as they empty, which never changes their order.
 */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

/* A page is as much as fits in vector registers. */
enum { PAGE_WORDS = 32, PAGE_CELLS = PAGE_WORDS * 64 };

typedef struct {
    _Alignas(64) uint64_t words[PAGE_WORDS];
} Bitset;

typedef struct {
    /* By place in the queue: the cell's position in the input, and its useful holders. */
    uint32_t *numbers;
    uint64_t *holders;
    /* Holder after holder, `pages` bitsets for each. The queue's own seat marks unsent cells. */
    Bitset *bitsets;
    /* Places in use, cells not yet sent, and the place of the first of those. */
    size_t length, left, head;
    size_t pages;
    unsigned seat, all_seats, fewest_holders;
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
    for (size_t place = 0; place < queue->left; place++)
        EACH_BIT(seats, queue->holders[place] | bit(queue->seat))
            *word_of(queue, lowest(seats), place) |= bit(place % 64);
    queue->length = queue->left;
    queue->head = 0;
    queue->fewest_holders = (unsigned)__builtin_popcountll(queue->holders[0]);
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
    if (!--queue->left)
        return;
    if (queue->length > PAGE_CELLS && queue->left < queue->length / 2)
        repack(queue);
    else if (place == queue->head) {
        while (!is_unsent(queue, queue->head))
            queue->head++;
        queue->fewest_holders = (unsigned)__builtin_popcountll(queue->holders[queue->head]);
    }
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

/* The place of the best cell that all members hold, or -1. Of two cells, the better is held by the
 * lowest candidate that holds just one of them. If there is none, it is the earlier. */
INLINE ptrdiff_t search(const Queue *queue, uint64_t members, uint64_t candidates)
{
    ptrdiff_t best = -1;
    uint64_t best_keeps = 0;
    size_t pages = queue->pages;
    for (size_t page = queue->head / PAGE_CELLS; page < pages; page++) {
        const Bitset *held = queue->bitsets + page;
        Bitset cells = held[queue->seat * pages];
        EACH_BIT(seats, members)
            narrow(&cells, &held[lowest(seats) * pages]);

        /* Follow the best so far, until a cell here keeps a candidate that it loses. */
        bool better = best < 0 && overlap(&cells, &cells);
        uint64_t rest = candidates;
        for (; best >= 0 && rest & ~best_keeps; rest &= rest - 1)
            if (best_keeps & bit(lowest(rest)))
                narrow(&cells, &held[lowest(rest) * pages]);
            else if ((better = overlap(&cells, &held[lowest(rest) * pages])))
                break;
        if (!better)
            continue;

        EACH_BIT(seats, rest)
            if (overlap(&cells, &held[lowest(seats) * pages]))
                narrow(&cells, &held[lowest(seats) * pages]);
        best = (ptrdiff_t)(page * PAGE_CELLS + first_of(&cells));
        best_keeps = queue->holders[best] & candidates;
        if (best_keeps == candidates)
            break;
    }
    return best;
}

/* The seat with the most cells left. To start a packet, having the least-held cell counts first. */
INLINE unsigned next_seat(const Queue *queues, uint64_t seats, bool starting)
{
    uint64_t best = 0;
    EACH_BIT(rest, seats) {
        const Queue *queue = &queues[lowest(rest)];
        uint64_t urgency = starting ? MAX_SEATS - queue->fewest_holders : 0;
        uint64_t score = urgency << 48 | (uint64_t)queue->left << 6 | (63 - lowest(rest));
        best = score > best ? score : best;
    }
    return 63 - (best & 63);
}

INLINE ptrdiff_t drain(Queue *queues, uint64_t waiting, unsigned max_members, uint64_t *recipients,
                       uint32_t *cells)
{
    ptrdiff_t packets = 0;
    while (waiting) {
        uint32_t packet[MAX_SEATS];
        uint64_t members = 0, candidates = waiting;
        for (unsigned size = 0; candidates && size < max_members;) {
            unsigned seat = next_seat(queues, candidates, !size);
            Queue *queue = &queues[seat];
            candidates ^= bit(seat);
            ptrdiff_t place = size ? search(queue, members, candidates) : (ptrdiff_t)queue->head;
            if (place < 0)
                continue;
            packet[seat] = queue->numbers[place];
            candidates &= queue->holders[place];
            members |= bit(seat);
            size++;
            remove_cell(queue, (size_t)place);
            if (!queue->left)
                waiting ^= bit(seat);
        }
        recipients[packets++] = members;
        EACH_BIT(rest, members)
            *cells++ = packet[lowest(rest)];
    }
    return packets;
}

typedef ptrdiff_t Drain(Queue *, uint64_t, unsigned, uint64_t *, uint32_t *);

/* The same code, compiled for wider vectors. */
#define DRAIN(name, attributes)                                                             \
    attributes static ptrdiff_t name(Queue *queues, uint64_t waiting, unsigned max_members, \
                                     uint64_t *recipients, uint32_t *cells)                 \
    {                                                                                       \
        return drain(queues, waiting, max_members, recipients, cells);                      \
    }

DRAIN(drain_anywhere, )
#if defined(__x86_64__)
DRAIN(drain_avx2, __attribute__((target("avx2"))))
DRAIN(drain_avx512, __attribute__((target("avx512f"))))
#endif

static Drain *drain_for(const InstructionSet *set)
{
#if defined(__x86_64__)
    if (set == &avx512_set || set == &gfni_set)
        return drain_avx512;
    if (set == &avx2_set)
        return drain_avx2;
#endif
    (void)set;
    return drain_anywhere;
}

/* A stable counting sort by seat, and then by number of useful holders. */
static void sort_cells(const uint8_t *seats, const uint64_t *holders, size_t count,
                       uint64_t waiting, uint32_t *numbers, uint64_t *sorted)
{
    uint32_t next[MAX_SEATS * MAX_SEATS + 1] = {0};
    for (size_t at = 0; at < count; at++) {
        uint64_t useful = holders[at] & waiting & ~bit(seats[at]);
        next[seats[at] * MAX_SEATS + __builtin_popcountll(useful) + 1]++;
    }
    for (unsigned group = 0; group < MAX_SEATS * MAX_SEATS; group++)
        next[group + 1] += next[group];
    for (size_t at = 0; at < count; at++) {
        uint64_t useful = holders[at] & waiting & ~bit(seats[at]);
        uint32_t place = next[seats[at] * MAX_SEATS + __builtin_popcountll(useful)]++;
        numbers[place] = (uint32_t)at;
        sorted[place] = useful;
    }
}

ptrdiff_t cover(const InstructionSet *set, const uint8_t *seats, const uint64_t *holders,
                size_t count, unsigned max_members, uint64_t *recipients, uint32_t *cells)
{
    if (!count)
        return 0;
    Queue queues[MAX_SEATS] = {0};
    uint64_t waiting = 0;
    for (size_t at = 0; at < count; at++) {
        queues[seats[at]].left++;
        waiting |= bit(seats[at]);
    }
    unsigned all_seats = MAX_SEATS - (unsigned)__builtin_clzll(waiting);
    size_t pages = 0;
    EACH_BIT(rest, waiting)
        pages += page_count(queues[lowest(rest)].left);

    uint32_t *numbers = calloc(count, sizeof *numbers);
    uint64_t *sorted = calloc(count, sizeof *sorted);
    Bitset *bitsets = aligned_alloc(_Alignof(Bitset), pages * all_seats * sizeof(Bitset));
    ptrdiff_t packets = -1;
    if (numbers && sorted && bitsets) {
        sort_cells(seats, holders, count, waiting, numbers, sorted);
        size_t first_cell = 0, first_page = 0;
        EACH_BIT(rest, waiting) {
            Queue *queue = &queues[lowest(rest)];
            queue->seat = lowest(rest);
            queue->all_seats = all_seats;
            queue->numbers = numbers + first_cell;
            queue->holders = sorted + first_cell;
            queue->bitsets = bitsets + first_page * all_seats;
            index_queue(queue);
            first_cell += queue->left;
            first_page += page_count(queue->left);
        }
        packets = drain_for(set)(queues, waiting, max_members, recipients, cells);
    }
    free(numbers);
    free(sorted);
    free(bitsets);
    return packets;
}
