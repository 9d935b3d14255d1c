"""Cells that this device loses while a block is on its way."""

import io
import os

from cachedaemon.cells.geometry import CELL_BYTES
from cachedaemon.device.contents.assembler import Assembler, Spool
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.contents.want import EVERY_CELL, Need, Via
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.stats import Counters
from cachedaemon.device.suppliers.https_queue import HttpsQueue
from cachedaemon.protocol.contents import Content, block_hash, content_id

DATA = b"".join(bytes([cell + 1]) * CELL_BYTES for cell in range(4))
CONTENT = Content(number=1, id=content_id(len(DATA), block_hash(DATA)), size=len(DATA))


class LosingCache:
    """It claims the last two cells, and cannot read them."""

    def level(self, content):
        return 1

    def mask(self, content, block, level):
        return 0b1100

    def cells(self, content, block, mask):
        return 0, b""


class Neighbours:
    """They promise the first two cells."""

    via = Via.NEIGHBOURS

    def offer(self, want, cells, now):
        return cells & 0b0011

    def drop(self, want):
        pass

    def ask(self, begun, now):
        pass


def test_cells_found_lost_while_solving_are_asked_of_the_origin(tmp_path):
    cache, transfer = LosingCache(), Transfer(CONTENT, "file", None, tmp_path)
    assembler = Assembler(cache, Spool(io.BytesIO()))
    wants = Wants(cache, assembler, Counters(), lambda: None, lambda: None)
    https = HttpsQueue(wants, lambda: None)
    wants.suppliers = [Neighbours(), https]
    wants.add(Need(iter([(CONTENT, 0, EVERY_CELL)]), transfer))
    wants.advance(0)
    [want] = wants
    assert https.take(False, lambda: None) is None

    wants.give_combinations(want, 0, {1: bytes(CELL_BYTES)})  # left by a round that has ended
    wants.give(want, 0b0001, DATA[:CELL_BYTES], Via.NEIGHBOURS)
    wants.advance(1)

    request = https.take(False, lambda: None)
    transfer.close()
    assert request
    assert request.asked[0][2] & 0b1100


def test_a_block_that_could_not_be_written_is_not_counted_as_rejected(tmp_path):
    cache, counters = LosingCache(), Counters()
    cache.mask = lambda content, block, level: 0
    transfer = Transfer(CONTENT, "file", None, tmp_path)
    os.close(transfer.file)
    transfer.file = os.open(transfer.path, os.O_RDONLY)
    assembler = Assembler(cache, Spool(io.BytesIO()), memory_bytes=0)
    wants = Wants(cache, assembler, counters, lambda: None, lambda: None)
    wants.add(Need(iter([(CONTENT, 0, EVERY_CELL)]), transfer))
    wants.advance(0)
    [want] = wants

    wants.give(want, 0b1111, DATA, Via.NEIGHBOURS)
    assert list(wants.check()) == [len(DATA)]

    transfer.close()
    assert isinstance(transfer.failure, OSError)
    assert counters.blocks_rejected == 0
