"""What the origin encodes, a decoder gives back: any range, through any chain of editions."""

import io
import random
from functools import partial

import pytest

from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form
from cachedaemon.protocol.recipes import FORMAT, FRAME_BYTES, Draft, Recipe
from cachedaemon.unpacking import frames
from cachedaemon.unpacking.decoder import Decoder, packed_ranges
from cachedaemon_origin.packing import encoding
from cachedaemon_origin.packing.chunks import Chunks
from tests.editions import edited, prose
from tests.rig import noise

MEAN = 1024
compress = partial(frames.compress, level=1)


def reader(data):
    return lambda at, length: data[at : at + length]


@pytest.mark.parametrize("seed", range(10))
def test_chunks_do_not_depend_on_how_a_file_is_read_and_survive_an_insertion(seed):
    rng = random.Random(seed)
    data = rng.choice([prose, noise])(rng.randrange(1, 200_000), seed)
    step, whole = rng.randrange(1, 50_000), Chunks.of([data], MEAN)
    in_parts = Chunks.of((data[at : at + step] for at in range(0, len(data), step)), MEAN)
    assert Chunks.unpack(in_parts.pack()).pack() == whole.pack()
    assert whole.lengths.sum() == len(data)
    places, _ = whole.find(Chunks.of([b"inserted" + data], MEAN))
    assert (places < 0).sum() <= 4


def shuffled(data, seed):
    at = random.Random(seed).randrange(len(data))
    return edited(data[at:] + bytes(9000) + data[:at], seed)


@pytest.mark.parametrize("seed", range(8))
def test_any_range_of_a_chain_is_read_from_just_the_bytes_that_are_listed(seed):
    rng, packs, recipes, old = random.Random(seed), {}, {}, None
    data = (prose, noise)[seed % 2](rng.choice([5000, FRAME_BYTES, 2 * FRAME_BYTES + 1]), seed)
    for number in range(4):
        chunks = Chunks.of([data], MEAN)
        if not old:
            made = encoding.alone(reader(data), range(len(data)), compress)
        elif rng.random() < 0.5:
            made = encoding.against_bytes(reader(data), chunks, reader(old[0]), old[1], compress)
        else:
            made = encoding.against_chunks(reader(data), chunks, old[1], compress)
        pieces, packed = zip(*made, strict=True)
        pack = Content(100 + number, bytes(32), sum(map(len, packed)))
        packs[pack] = b"".join(packed)
        assert not old or pack.size < 20_000 + len(data) // 100
        sources = [Content(number - 1, bytes(32), len(old[0]))] if old else []
        draft = Draft(FORMAT, [(number, len(data))], b"", sources, list(pieces))
        form = Form(pack, (pack,), (number,), False, bool(old))
        recipe = recipes[number] = Recipe(form, draft.pack())
        for span in (range(len(data)), range(*sorted(rng.sample(range(len(data)), 2)))):
            fetched = {part: bytearray(part.size) for part in packs}
            for part, at in packed_ranges(recipe, span, recipes, set()):
                fetched[part][at.start : at.stop] = packs[part][at.start : at.stop]

            def read_pack(part, at, length, fetched=fetched):
                return bytes(fetched[part][at : at + length])

            decoder = Decoder(recipes, read_pack, io.BytesIO(), slots=rng.choice([2, 9]))
            assert decoder.read(recipe, span) == data[span.start : span.stop]
        old, data = (data, chunks), rng.choice([edited, shuffled])(data, rng.random())
