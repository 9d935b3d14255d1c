import random
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachedaemon import kernels
from cachedaemon.cells.geometry import (
    BLOCK_BYTES,
    CELL_BYTES,
    GENERATION_BYTES,
    GENERATION_MASK,
    MAX_MEMBERS,
    all_cells,
    bits,
    block_count,
    cell_count,
)
from cachedaemon.cells.packet_kind import Kind
from cachedaemon.coding import linear, placement
from cachedaemon.coding.planner import Demand, carried, plan
from cachedaemon.coding.policy import Policy


@dataclass
class Round:
    demand: Demand
    # The bytes of each distinct block, and the cells of each that each seat really has.
    data: list[bytes]
    held: dict[tuple[int, int], int]

    def wanted(self, row):
        return int.from_bytes(self.demand.wanted[row].astype("<u8").tobytes(), "little")

    def cell(self, block, place):
        return self.data[block][place * CELL_BYTES : (place + 1) * CELL_BYTES]

    def generation(self, block, place):
        return self.data[block][place * CELL_BYTES :][:GENERATION_BYTES]


def make_round(sizes, levels, requests, *, seed=0, damage=0.0, crowd=False):
    """`levels` and `requests` are by seat. A crowd shares seats, one for each list of files."""
    rng = random.Random(seed)
    ids = [rng.randbytes(32) for _ in sizes]
    blocks = [(file, at) for file, size in enumerate(sizes) for at in range(block_count(size))]
    data = [rng.randbytes(min(BLOCK_BYTES, sizes[file] - at * BLOCK_BYTES)) for file, at in blocks]
    seeds = [rng.getrandbits(64) for _ in range(64)]
    rows, wanted, held, crowd_seats = [], [], {}, {}
    for device, files in requests.items():
        seat = crowd_seats.setdefault(tuple(files), device) if crowd else device
        for block, (file, at) in enumerate(blocks):
            held[device, block] = placement.held_mask(seeds[device], ids[file], at, levels[device])
        start = 0
        for block in [n for file in files for n, each in enumerate(blocks) if each[0] == file]:
            mask = all_cells(len(data[block])) & ~held[device, block]
            if rng.random() < damage:
                mask = all_cells(len(data[block]))
            rows.append((seat, block, 100 - 7 * blocks[block][0], start))
            wanted.append([mask >> shift & GENERATION_MASK for shift in (0, 64, 128, 192)])
            held[device, block] &= ~mask
            start += cell_count(len(data[block]))
    table = np.array([[levels.get(seat, 200)] * len(blocks) for seat in range(64)], np.int64)
    holders = placement.holders(
        seeds, table, [ids[file] for file, _ in blocks], [at for _, at in blocks]
    )
    columns = np.array(rows, np.int32).reshape(-1, 4).T
    masks = np.array(wanted, np.uint64).reshape(-1, 4)
    return Round(Demand(*columns, masks, None if crowd else holders), data, held)


def even_round(files, blocks, level, asked, **options):
    levels = dict.fromkeys(range(len(asked)), level)
    requests = {seat: [file] for seat, file in enumerate(asked)}
    return make_round([blocks * BLOCK_BYTES] * files, levels, requests, **options)


@st.composite
def rounds(draw):
    size = st.integers(0, 3 * CELL_BYTES) | st.integers(0, BLOCK_BYTES + GENERATION_BYTES)
    sizes = draw(st.lists(size, min_size=1, max_size=4))
    seats = draw(st.lists(st.integers(0, 63), min_size=1, max_size=7, unique=True))
    level = st.sampled_from([64, 128, 0, 256]) | st.integers(0, 256)
    files = st.lists(st.integers(0, len(sizes) - 1), max_size=3, unique=True)
    return make_round(
        sizes,
        {seat: draw(level) for seat in seats},
        {seat: draw(files) for seat in seats},
        seed=draw(st.integers(0, 1 << 32)),
        damage=draw(st.sampled_from([0, 0.3])),
        crowd=draw(st.integers(0, 4)) == 4,
    )


def read(case, result):
    """Each packet as (kind, seats, the block and place of each index)."""
    demand, portions = case.demand, {}
    for seat, block, start in zip(demand.seats, demand.blocks, demand.starts, strict=True):
        for place in range(cell_count(len(case.data[block]))):
            portions[int(seat), int(start) + place] = int(block), place
    offsets, indices = result.offsets.tolist(), result.indices.tolist()
    for number, kind in enumerate(result.kinds.tolist()):
        seats = list(bits(int(result.recipients[number])))
        own = indices[offsets[number] : offsets[number + 1]]
        assert len(own) == (len(seats) if kind == Kind.XOR else 1)
        assert 2 <= len(seats) <= MAX_MEMBERS if kind == Kind.XOR else seats
        yield kind, seats, [portions[pair] for pair in zip(seats, own, strict=False)]


def receive(case, result, sent=None):
    """Send real bytes. Returns the cells and the combinations that reach each seat."""
    cells, combinations = defaultdict(dict), defaultdict(dict)
    for tag, (kind, seats, named) in enumerate(list(read(case, result))[:sent]):
        if kind == Kind.LINEAR:
            (payload,) = linear.encode(case.generation(*named[0]), [tag])
            for seat in seats:
                combinations[seat, *named[0]][tag] = payload
        elif kind == Kind.PLAIN:
            for seat in seats:
                cells[seat, named[0][0]][named[0][1]] = case.cell(*named[0])
        else:
            payload = kernels.xor([case.cell(*each) for each in named])
            for at, (seat, (block, place)) in enumerate(zip(seats, named, strict=True)):
                others = named[:at] + named[at + 1 :]
                assert all(case.held[seat, other] >> bit & 1 for other, bit in others)
                rest = kernels.xor([payload, *(case.cell(*each) for each in others)])
                cells[seat, block][place] = rest[: len(case.cell(block, place))]
    return cells, combinations


def assert_everything_decodes(case, result):
    cells, combinations = receive(case, result)
    for row, (seat, block) in enumerate(zip(case.demand.seats, case.demand.blocks, strict=True)):
        missing = case.wanted(row)
        for place, payload in cells[seat, block].items():
            assert payload == case.cell(block, place)
            missing &= ~(1 << place)
        for first in (0, 64, 128, 192):
            if not (unknown := missing >> first & GENERATION_MASK):
                continue
            got, source = combinations[seat, block, first], case.generation(block, first)
            assert len(got) >= unknown.bit_count()
            # Now and then combinations are dependent, and a cell has to follow by itself.
            late = linear.undetermined(unknown, list(got))
            assert late.bit_count() <= 1
            known = bytearray(source)
            for place in bits(unknown ^ late):
                span = slice(place * CELL_BYTES, (place + 1) * CELL_BYTES)
                known[span] = bytes(len(known[span]))
            assert linear.decode(known, unknown ^ late, list(got), list(got.values())) == source


@settings(max_examples=200, derandomize=True, deadline=None)
@given(rounds(), st.sampled_from(Policy), st.sampled_from([0.5, 3.0]))
def test_every_wanted_cell_is_delivered_and_decodes_to_its_real_bytes(case, policy, cached_files):
    result = plan(case.demand, policy, cached_files)
    assert_everything_decodes(case, result)
    assert (carried(case.demand, result, len(result.kinds)) == case.demand.wanted).all()


@settings(max_examples=100, derandomize=True, deadline=None)
@given(rounds(), st.sampled_from(Policy), st.floats(0, 1))
def test_carried_agrees_with_what_seats_receive_from_a_prefix(case, policy, fraction):
    result = plan(case.demand, policy, 2)
    sent = int(fraction * len(result.kinds))
    cells, combinations = receive(case, result, sent)
    masks = carried(case.demand, result, sent)
    for row, (seat, block) in enumerate(zip(case.demand.seats, case.demand.blocks, strict=True)):
        for quarter, word in enumerate(case.demand.wanted[row].tolist()):
            solved = len(combinations[seat, block, quarter * 64])
            expected = [
                bit
                for at, bit in enumerate(bits(word))
                if at < solved or quarter * 64 + bit in cells[seat, block]
            ]
            assert list(bits(int(masks[row, quarter]))) == expected


@settings(max_examples=100, derandomize=True, deadline=None)
@given(rounds())
def test_no_policy_beats_cheapest_and_the_others_say_when_it_beats_them(case):
    plans = {policy: plan(case.demand, policy, 0.5) for policy in Policy}
    fewest = len(plans[Policy.CHEAPEST].kinds)
    for result in plans.values():
        assert len(result.kinds) >= fewest
        assert result.cheaper == ((Policy.CHEAPEST, fewest) if len(result.kinds) > fewest else None)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(rounds(), st.sampled_from([Policy.CHEAPEST, Policy.XOR, Policy.LINEAR]))
def test_plain_cells_of_a_block_and_combinations_of_a_generation_stay_together(case, policy):
    packets = [(kind, *named[0]) for kind, _, named in read(case, plan(case.demand, policy, 2))]
    seen = set()
    for key, run in groupby(packets, lambda each: each[:2] if each[0] == Kind.PLAIN else each):
        if key[0] != Kind.XOR:
            places = [place for _, _, place in run]
            assert key not in seen
            assert places == sorted(places)
            seen.add(key)


def test_sixty_four_nearly_full_caches_decode_from_packets_that_fit_the_header():
    case = make_round(
        [GENERATION_BYTES * 3] * 64,
        dict.fromkeys(range(64), 252),
        {seat: [seat] for seat in range(64)},
    )
    result = plan(case.demand, Policy.XOR, 63)
    assert np.diff(result.offsets).max() == MAX_MEMBERS
    assert_everything_decodes(case, result)


def test_the_papers_example_costs_three_quarters_of_a_file():
    result = plan(even_round(2, 32, 128, [0, 1]).demand, Policy.CHEAPEST, 1)
    assert result.scheme == "xor"
    assert len(result.kinds) / (32 * 256) == pytest.approx(0.75, rel=0.02)


def test_threshold_is_linear_up_to_one_cached_file_and_cheapest_above():
    demand = even_round(2, 4, 128, [0, 1, 0]).demand
    assert plan(demand, Policy.THRESHOLD, 1).scheme == "linear"
    assert plan(demand, Policy.THRESHOLD, 1).cheaper is not None
    assert plan(demand, Policy.THRESHOLD, 1.01).scheme == "xor"


@pytest.mark.parametrize("crowd", [False, True])
def test_one_file_for_many_costs_what_one_device_lacks(crowd):
    result = plan(even_round(1, 4, 64, [0] * 12, crowd=crowd).demand, Policy.THRESHOLD, 5)
    assert (result.scheme, len(result.kinds)) == ("linear", 4 * 192)


def test_a_popular_file_goes_linear_while_the_rest_go_by_xor():
    case = even_round(7, 2, 64, [0] * 24 + [1, 2, 3, 4, 5, 6])
    result = plan(case.demand, Policy.CHEAPEST, 2)
    assert result.scheme == "mixed"
    for policy in (Policy.XOR, Policy.LINEAR):
        assert len(result.kinds) < len(plan(case.demand, policy, 2).kinds)
    assert_everything_decodes(case, result)


@pytest.mark.parametrize("policy", [Policy.CHEAPEST, Policy.XOR, Policy.LINEAR])
def test_empty_caches_share_plain_cells(policy):
    result = plan(even_round(1, 1, 0, [0, 0, 0]).demand, policy, 0)
    assert result.scheme == ("linear" if policy is Policy.LINEAR else "uncoded")
    assert result.recipients.tolist() == [0b111] * 256
    assert result.indices.tolist() == list(range(256))


@pytest.mark.parametrize("crowd", [False, True])
def test_uncoded_sends_each_wanted_cell_once(crowd):
    demand = even_round(1, 1, 64, [0] * 3, crowd=crowd).demand
    result = plan(demand, Policy.UNCODED, 2)
    wanted_by_any = np.bitwise_or.reduce(demand.wanted)
    assert result.kinds.tolist() == [Kind.PLAIN] * int(np.bitwise_count(wanted_by_any).sum())


def test_a_seat_gets_two_spare_combinations_and_one_that_needs_none_gets_none():
    wanted = np.array([[0b1 << 20, 0, 0, 0], [0b111111, 0, 0, 0], [0, 1, 0, 0]], np.uint64)
    zeros = np.zeros(3, int)
    demand = Demand(np.array([1, 4, 5]), zeros, zeros, np.array([10, 300, 0]), wanted, None)
    result = plan(demand, Policy.LINEAR, 0)
    combinations = result.kinds == Kind.LINEAR
    assert result.recipients[combinations].tolist() == [0b10010] * 3 + [0b10000] * 3
    assert result.indices[combinations].tolist() == [10] * 3 + [300] * 3


@pytest.mark.parametrize("policy", [Policy.XOR, Policy.LINEAR, Policy.UNCODED])
def test_half_a_round_finishes_the_front_of_every_portion(policy):
    demand = even_round(6, 16, 64, range(6)).demand
    result = plan(demand, policy, 2)
    done = (carried(demand, result, len(result.kinds) // 2) == demand.wanted).all(axis=1)
    assert done[demand.starts < 4 * 256].all()
    assert np.count_nonzero(np.diff(result.offsets, 2)) < len(result.kinds) / 30


def test_a_seat_or_an_index_that_no_header_can_hold_is_refused():
    demand = even_round(1, 1, 0, [0]).demand
    assert plan(replace(demand, starts=np.array([65280])), Policy.XOR, 2).indices[-1] == 65535
    with pytest.raises(ValueError, match="65,536"):
        plan(replace(demand, starts=np.array([65281])), Policy.XOR, 2)
    with pytest.raises(ValueError, match="seat"):
        plan(replace(demand, seats=np.array([64])), Policy.XOR, 2)
