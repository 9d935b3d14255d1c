/* The greedy clique cover that cover.py describes.
 *
 * Each seat has a queue of its cells, in the order of cover_order.c, cut into pages. A page has one
 * bitset for each holder, so that "which of these cells do all those seats hold" is a few vector
 * ANDs. A search ends at the first cell that keeps every candidate. Only if there is none does it
 * count the candidates that each cell keeps. Queues are repacked as they empty, in the same order.
 */
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

/* A page is as much as fits in vector registers. */
enum { PAGE_WORDS = 32, PAGE_CELLS = PAGE_WORDS * 64 };
/* A packet that leaves a candidate out is grown again, up to this many times in all. */
enum { TRIES = 3 };

static const uint32_t SENT = UINT32_MAX;

typedef struct {
    _Alignas(64) uint64_t words[PAGE_WORDS];
} Bitset;

typedef struct {
    /* By place in the queue: the cell's position in the input, and its useful holders. */
    uint32_t *numbers;
    uint64_t *holders;
    /* The cells in the order in which they open packets, from the last that did. */
    const uint32_t *openers;
    /* By position in the input: the cell's place in its queue, or SENT. All queues share this. */
    uint32_t *places;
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
    for (size_t place = 0; place < queue->left; place++) {
        queue->places[queue->numbers[place]] = (uint32_t)place;
        EACH_BIT(seats, queue->holders[place] | bit(queue->seat))
            *word_of(queue, lowest(seats), place) |= bit(place % 64);
    }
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
    queue->places[queue->numbers[place]] = SENT;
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

INLINE uint32_t next_opener(Queue *queue)
{
    while (queue->places[*queue->openers] == SENT)
        queue->openers++;
    return queue->places[*queue->openers];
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

/* The place of the first cell that all these seats hold, or -1. */
INLINE ptrdiff_t first_fit(const Queue *queue, uint64_t seats)
{
    for (size_t page = queue->head / PAGE_CELLS; page < queue->pages; page++) {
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
    ptrdiff_t best = first_fit(queue, members | candidates);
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

typedef struct {
    uint64_t members;
    /* By seat: the place of its cell in its queue. */
    uint32_t places[MAX_SEATS];
} Packet;

/* Add members to a packet that has only its first, beginning with the seat `second`. */
INLINE void grow(const Queue *queues, Packet *packet, uint64_t candidates, unsigned second,
                 unsigned max_members)
{
    uint64_t opener = packet->members, kept[MAX_SEATS];
    for (unsigned size = 1, seat = second; candidates && size < max_members;
         seat = next_seat(queues, candidates, false)) {
        candidates ^= bit(seat);
        ptrdiff_t place = search(&queues[seat], packet->members, candidates);
        if (place < 0)
            continue;
        packet->places[seat] = (uint32_t)place;
        packet->members |= bit(seat);
        kept[seat] = candidates &= queues[seat].holders[place];
        size++;
    }
    /* A cell that was chosen for a candidate who never joined may be more held than it need be. */
    EACH_BIT(rest, packet->members ^ opener) {
        unsigned seat = lowest(rest);
        if (kept[seat] & ~packet->members)
            packet->places[seat] = (uint32_t)first_fit(&queues[seat], packet->members);
    }
}

/* Each cell counts, and the more so the fewer hold it, since it is then harder to place. */
INLINE unsigned worth(const Queue *queues, const Packet *packet)
{
    unsigned total = 0;
    EACH_BIT(rest, packet->members) {
        uint64_t holders = queues[lowest(rest)].holders[packet->places[lowest(rest)]];
        total += 65536 / (1 + (unsigned)__builtin_popcountll(holders));
    }
    return total;
}

INLINE void next_packet(Queue *queues, uint64_t waiting, unsigned max_members, Packet *best)
{
    unsigned first = next_seat(queues, waiting, true), best_worth = 0;
    best->members = bit(first);
    best->places[first] = next_opener(&queues[first]);
    uint64_t candidates = queues[first].holders[best->places[first]] & waiting;
    uint64_t untried = candidates;
    for (unsigned tries = 0; untried && tries < TRIES; tries++) {
        Packet packet;
        packet.members = bit(first);
        packet.places[first] = best->places[first];
        unsigned second = next_seat(queues, untried, false);
        grow(queues, &packet, candidates, second, max_members);
        untried &= ~(packet.members | bit(second));
        unsigned its_worth = worth(queues, &packet);
        if (its_worth > best_worth) {
            best_worth = its_worth;
            best->members = packet.members;
            EACH_BIT(rest, packet.members)
                best->places[lowest(rest)] = packet.places[lowest(rest)];
        }
    }
}

INLINE ptrdiff_t drain(Queue *queues, uint64_t waiting, unsigned max_members, uint64_t *recipients,
                       uint32_t *cells)
{
    ptrdiff_t packets = 0;
    while (waiting) {
        Packet best;
        next_packet(queues, waiting, max_members, &best);
        recipients[packets++] = best.members;
        EACH_BIT(rest, best.members) {
            Queue *queue = &queues[lowest(rest)];
            *cells++ = queue->numbers[best.places[queue->seat]];
            remove_cell(queue, best.places[queue->seat]);
            if (!queue->left)
                waiting ^= bit(queue->seat);
        }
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
    uint32_t *openers = calloc(count, sizeof *openers), *places = calloc(count, sizeof *places);
    uint64_t *sorted = calloc(count, sizeof *sorted);
    Bitset *bitsets = aligned_alloc(_Alignof(Bitset), pages * all_seats * sizeof(Bitset));
    ptrdiff_t packets = -1;
    if (numbers && openers && places && sorted && bitsets &&
        order_cells(seats, holders, count, waiting, openers, numbers, sorted)) {
        size_t first_cell = 0, first_page = 0;
        EACH_BIT(rest, waiting) {
            Queue *queue = &queues[lowest(rest)];
            queue->seat = lowest(rest);
            queue->all_seats = all_seats;
            queue->numbers = numbers + first_cell;
            queue->openers = openers + first_cell;
            queue->places = places;
            queue->holders = sorted + first_cell;
            queue->bitsets = bitsets + first_page * all_seats;
            index_queue(queue);
            first_cell += queue->left;
            first_page += page_count(queue->left);
        }
        packets = drain_for(set)(queues, waiting, max_members, recipients, cells);
    }
    free(numbers);
    free(openers);
    free(places);
    free(sorted);
    free(bitsets);
    return packets;
}
