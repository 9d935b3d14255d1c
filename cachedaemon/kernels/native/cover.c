/* The greedy clique cover that cover.py describes. */
#include <stdlib.h>

#include "cover_queue.h"

/* A round of up to this many cells is short, and can afford more search for each packet. */
enum { SHORT_ROUND = 65536, SHORT_ROUND_STEPS = 64, LONG_ROUND_STEPS = 20 };

typedef struct {
    unsigned max_members;
    bool short_round;
} Rules;

/* The seat with the most cells left. To start a packet, having the most pressing cell counts first. */
INLINE unsigned next_seat(const Queue *queues, uint64_t seats, bool starting)
{
    uint64_t best = 0;
    EACH_BIT(rest, seats) {
        const Queue *queue = &queues[lowest(rest)];
        uint64_t urgency = starting ? UINT16_MAX - queue->openers_ease : 0;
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

/* Add members to a packet that has only its first. */
INLINE void grow(const Queue *queues, Packet *packet, uint64_t candidates, unsigned max_members)
{
    uint64_t opener = packet->members, kept[MAX_SEATS];
    for (unsigned size = 1; candidates && size < max_members;) {
        unsigned seat = next_seat(queues, candidates, false);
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
        const Queue *queue = &queues[lowest(rest)];
        if (kept[queue->seat] & ~packet->members)
            packet->places[queue->seat] = (uint32_t)first_fit(queue, packet->members, queue->head);
    }
}

/* Each cell counts, and the more so the harder it is to place. */
INLINE unsigned worth(const Queue *queues, const Packet *packet, uint64_t seats)
{
    unsigned total = 0;
    EACH_BIT(rest, seats) {
        const Queue *queue = &queues[lowest(rest)];
        uint32_t place = packet->places[lowest(rest)];
        unsigned its_ease = ease(queue->holders[place], queue->lateness, queue->numbers + place);
        total += 65536 * HOLDER_EASE / (HOLDER_EASE + its_ease);
    }
    return total;
}

/* Give a seat its first cell that the members hold, going on from its cell in a smaller packet. */
INLINE bool refit(const Queue *queues, Packet *packet, const Packet *smaller, unsigned seat)
{
    ptrdiff_t place = first_fit(&queues[seat], packet->members, smaller->places[seat]);
    packet->places[seat] = (uint32_t)place;
    return place >= 0;
}

/* A packet, and the candidates that are still to be tried in it. These have places in it too. */
typedef struct {
    Packet packet;
    uint64_t candidates;
    /* The worth of all those cells. A larger packet has no better ones, so it cannot pass this. */
    unsigned bound;
} Branch;

INLINE void open_branch(const Queue *queues, Branch *branch, const Packet *smaller, uint64_t seats)
{
    EACH_BIT(rest, seats)
        if (!refit(queues, &branch->packet, smaller, lowest(rest)))
            seats ^= bit(lowest(rest));
    branch->candidates = seats;
    branch->bound = worth(queues, &branch->packet, branch->packet.members | seats);
}

/* Search the sets of candidates, depth first, for a packet of more worth. */
INLINE void improve(const Queue *queues, Packet *best, unsigned first, uint64_t candidates,
                    Rules rules)
{
    Branch path[MAX_SEATS + 1];
    Packet *root = &path[0].packet;
    root->members = bit(first);
    root->places[first] = best->places[first];
    EACH_BIT(rest, candidates)
        root->places[lowest(rest)] = (uint32_t)queues[lowest(rest)].head;
    open_branch(queues, path, root, candidates);

    unsigned best_worth = worth(queues, best, best->members);
    unsigned steps = rules.short_round ? SHORT_ROUND_STEPS : LONG_ROUND_STEPS;
    for (unsigned size = 1; size && steps;) {
        Branch *branch = &path[size - 1], *next = &path[size];
        if (!branch->candidates || branch->bound <= best_worth || size == rules.max_members) {
            size--;
            continue;
        }
        steps--;
        uint64_t joining = bit(next_seat(queues, branch->candidates, false));
        branch->candidates ^= joining;
        branch->bound -= worth(queues, &branch->packet, joining);
        uint64_t members = next->packet.members = branch->packet.members | joining, unfit = members;
        while (unfit && refit(queues, &next->packet, &branch->packet, lowest(unfit)))
            unfit &= unfit - 1;
        if (unfit)
            continue;
        unsigned its_worth = worth(queues, &next->packet, members);
        if (its_worth > best_worth) {
            best_worth = its_worth;
            *best = next->packet;
        }
        open_branch(queues, next, &branch->packet, branch->candidates);
        size++;
    }
}

/* Returns whether the packet leaves a candidate out. */
INLINE bool make_packet(const Queue *queues, unsigned first, uint64_t waiting, Rules rules,
                        Packet *packet)
{
    packet->members = bit(first);
    packet->places[first] = queues[first].places[*queues[first].opener];
    uint64_t candidates = queues[first].holders[packet->places[first]] & waiting;
    grow(queues, packet, candidates, rules.max_members);
    if (candidates & ~packet->members)
        improve(queues, packet, first, candidates, rules);
    return candidates & ~packet->members;
}

INLINE ptrdiff_t drain(Queue *queues, uint64_t waiting, Rules rules, uint64_t *recipients,
                       uint32_t *cells)
{
    ptrdiff_t packets = 0;
    for (bool choosy = rules.short_round; waiting; choosy = false) {
        uint64_t opening = waiting;
        EACH_BIT(rest, waiting) {
            queues[lowest(rest)].opener = queues[lowest(rest)].openers;
            find_opener(&queues[lowest(rest)]);
        }
        /* A moving mean of the packets' sizes, times 65,536. */
        unsigned usual = 0;
        while (opening) {
            Packet packet;
            unsigned first = next_seat(queues, opening, true);
            bool partial = make_packet(queues, first, waiting, rules, &packet);
            unsigned size = (unsigned)__builtin_popcountll(packet.members);
            usual += size * 256 - usual / 256;
            if (choosy && partial && size * 65536 + 16384 < usual) {
                queues[first].opener++;
            } else {
                recipients[packets++] = packet.members;
                EACH_BIT(rest, packet.members) {
                    Queue *queue = &queues[lowest(rest)];
                    *cells++ = queue->numbers[packet.places[queue->seat]];
                    remove_cell(queue, packet.places[queue->seat]);
                    if (!queue->left)
                        waiting ^= bit(queue->seat);
                }
            }
            EACH_BIT(rest, packet.members)
                if (!find_opener(&queues[lowest(rest)]))
                    opening &= ~bit(lowest(rest));
        }
    }
    return packets;
}

typedef ptrdiff_t Drain(Queue *, uint64_t, Rules, uint64_t *, uint32_t *);

/* The same code, compiled for wider vectors. */
#define DRAIN(name, attributes)                                                             \
    attributes static ptrdiff_t name(Queue *queues, uint64_t waiting, Rules rules,          \
                                     uint64_t *recipients, uint32_t *cells)                 \
    {                                                                                       \
        return drain(queues, waiting, rules, recipients, cells);                            \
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
                const uint8_t *lateness, size_t count, unsigned max_members, uint64_t *recipients,
                uint32_t *cells)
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
        order_cells(seats, holders, count, waiting, openers, numbers, sorted) &&
        (!lateness || order_by_lateness(seats, lateness, count, openers, numbers, sorted))) {
        size_t first_cell = 0, first_page = 0;
        EACH_BIT(rest, waiting) {
            Queue *queue = &queues[lowest(rest)];
            queue->seat = lowest(rest);
            queue->all_seats = all_seats;
            queue->numbers = numbers + first_cell;
            queue->openers = openers + first_cell;
            queue->openers_end = queue->openers + queue->left;
            queue->places = places;
            queue->lateness = lateness;
            queue->holders = sorted + first_cell;
            queue->bitsets = bitsets + first_page * all_seats;
            index_queue(queue);
            first_cell += queue->left;
            first_page += page_count(queue->left);
        }
        Rules rules = {max_members, count <= SHORT_ROUND && !lateness};
        packets = drain_for(set)(queues, waiting, rules, recipients, cells);
    }
    free(numbers);
    free(openers);
    free(places);
    free(sorted);
    free(bitsets);
    return packets;
}
