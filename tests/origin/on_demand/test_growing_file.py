import random
from contextlib import closing

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count
from cachedaemon.errors import PeerError
from cachedaemon.protocol.arrivals import Head, News, sign, verify
from cachedaemon.protocol.contents import block_hash
from cachedaemon_origin.catalog.hashing import hash_parts
from cachedaemon_origin.on_demand.growing_file import GrowingFile, Mixed


@pytest.mark.parametrize("seed", range(20))
def test_slices_cover_the_body_once_however_it_comes(tmp_path, seed):
    chance = random.Random(seed)
    data = chance.randbytes(chance.choice([4 * BLOCK_BYTES, chance.randrange(1, 5 * BLOCK_BYTES)]))
    with closing(GrowingFile(tmp_path / "file")) as file:
        while file.size < len(data):
            size = chance.choice([1, BLOCK_BYTES, chance.randrange(BLOCK_BYTES)])
            file.append(data[file.size :][:size])
            if chance.random() < 0.5:
                file.cut_short()
            if chance.random() < 0.3:
                block = chance.randrange(block_count(len(data)))
                file.put_early(block, data[block * BLOCK_BYTES :][:BLOCK_BYTES])
        assert file.finish() == hash_parts([data])
        assert b"".join(file.read(cut.offset, cut.size) for cut in sorted(file.cuts)) == data
    for offset, size, digest in file.cuts:
        assert offset % BLOCK_BYTES + size <= BLOCK_BYTES
        assert size
        assert digest == block_hash(data[offset : offset + size])


def test_a_block_that_came_early_must_come_the_same_again(tmp_path):
    with closing(GrowingFile(tmp_path / "file")) as file:
        file.put_early(1, b"x" * BLOCK_BYTES)
        with pytest.raises(Mixed):
            file.append(bytes(2 * BLOCK_BYTES))


def test_only_the_publisher_can_tell_of_a_body():
    key, news = Ed25519PrivateKey.generate(), News(bytes(16), [], (bytes(32), 5))
    signed, public = sign(news, key), key.public_key().public_bytes_raw()
    assert verify(signed, News, public) == news
    altered = [signed[:at] + bytes([signed[at] ^ 1]) + signed[at + 1 :] for at in (0, 64, 90)]
    for wrong in (*altered, signed[:-1], b""):
        with pytest.raises(PeerError):
            verify(wrong, News, public)
    with pytest.raises(PeerError):
        verify(signed, Head, public)
