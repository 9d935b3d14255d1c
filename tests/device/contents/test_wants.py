import io

from benchmarks.simulation.content import Library
from benchmarks.simulation.disk import MemoryDisk, MemoryFile
from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.assembler import Assembler, Spool
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.want import EVERY_CELL, Need
from cachedaemon.device.contents.wants import Wants
from cachedaemon.device.stats import Counters
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.limits import MAX_WANTED_BLOCKS


def test_a_crowd_of_readers_stays_within_the_origins_limit_and_each_gets_a_turn():
    disk = MemoryDisk(Library({}), seed=0, level=0)
    wants = Wants(disk, Assembler(disk, Spool(io.BytesIO())), Counters(), list, list)
    needs = []
    for number in range(1000):
        content = Content(number, bytes(32), 256 * BLOCK_BYTES)
        asked = iter([(content, block, EVERY_CELL) for block in range(256)])
        needs.append(Need(asked, MemoryFile(b""), Pace(0), urgent=number % 2 == 0))
        wants.add(needs[-1])
        if number % 10 == 0:
            wants.advance(0)
    wants.advance(0)
    assert len(wants) <= MAX_WANTED_BLOCKS * 3 // 4
    assert all(need.open for need in needs)
    for need in needs[:-1]:
        wants.remove(need)
    wants.advance(0)
    assert len(needs[-1].open) == 256
