import asyncio
from collections import Counter

import pytest

from cachedaemon.host.network.overhead import write_cost
from cachedaemon_origin.delivery import https_queue
from cachedaemon_origin.delivery.https_queue import HttpsQueue, Room
from cachedaemon_origin.delivery.https_share import SMALLEST_PIECE, https_share, piece_bytes
from tests.rig import until

MBIT = 125_000


class Link:
    """Has room for one piece each time that the test says so."""

    def __init__(self):
        self.booked = []
        self.room = asyncio.Semaphore(0)
        self.queue = HttpsQueue(lambda: Room(MBIT, 0), self._pace)

    async def _pace(self, link_bytes):
        self.booked.append(link_bytes)
        await self.room.acquire()

    def ask(self, device):
        return asyncio.create_task(self.queue.turn(device, 1 << 20))


@pytest.mark.parametrize(("rate", "devices"), [(1250, 1), (1250, 40), (MBIT, 200), (MBIT, 4000)])
def test_each_of_three_requests_has_a_turn_long_before_it_would_time_out(rate, devices):
    assert 3 * devices * write_cost(piece_bytes(rate, devices)) / rate < https_queue.PATIENCE


def test_headers_take_little_of_the_link_for_200_devices_on_a_megabit():
    size = piece_bytes(MBIT, 200)
    assert size / write_cost(size) > 0.9


@pytest.mark.parametrize("https_devices", [1, 5, 200, 10_000])
def test_a_round_keeps_most_of_the_link_and_https_keeps_some(https_devices):
    assert https_share(https_devices, 0) == 1
    assert https_share(https_devices, 1) == 1 / 2
    for round_devices in (5, 64, 1000):
        assert 1 / 13 <= https_share(https_devices, round_devices) <= 1 / 4


def test_https_has_what_rounds_on_slower_links_leave_of_the_rate():
    assert Room(100 * MBIT, 20, spare=95 * MBIT).https_rate(1) == 95 * MBIT
    assert Room(100 * MBIT, 3, spare=MBIT).https_rate(1) == 25 * MBIT


async def test_one_piece_is_booked_at_a_time_and_those_who_leave_book_nothing():
    link = Link()
    first, *leavers, last = [link.ask(str(device)) for device in range(200)]
    await until(lambda: len(link.queue.waiting) == 200)
    for task in leavers:
        task.cancel()
    await until(lambda: len(link.queue.waiting) == 2)
    assert len(link.booked) == 1
    link.room.release()
    link.room.release()
    sizes = [await first, await last]
    assert link.booked == list(map(write_cost, sizes))
    assert not link.queue.waiting


async def test_many_requests_get_a_device_no_more_turns():
    link, turns = Link(), Counter()

    async def download(device):
        while turns.total() < 60:
            await link.queue.turn(device, 1 << 20)
            turns[device] += turns.total() < 60

    downloads = asyncio.gather(*map(download, ["greedy"] * 20 + ["modest"]))
    for _ in range(100):
        await asyncio.sleep(0.001)
        link.room.release()
    await downloads
    assert turns["modest"] >= 28


async def test_an_answer_whose_turn_does_not_come_still_gets_a_few_bytes(monkeypatch):
    monkeypatch.setattr(https_queue, "PATIENCE", 0.01)
    link = Link()
    assert await asyncio.gather(link.ask("a"), link.ask("b")) == [SMALLEST_PIECE] * 2
