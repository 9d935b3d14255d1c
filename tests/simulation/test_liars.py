"""A device that lies costs the others no more than an honest one would. Times are simulated."""

import pytest
from msgspec.structs import replace

from benchmarks.simulation.network import Hop
from benchmarks.simulation.world import World
from cachedaemon.protocol import messages as m
from cachedaemon.protocol.levels import Levels
from cachedaemon.protocol.portions import Portions
from cachedaemon_origin.delivery.scheduler import Timing

MB = 1_000_000
TOLD = Timing(gather=0.03, max_delay=2, rate=MB)
UNTOLD = Timing(gather=0.03, max_delay=2, rate=None)


def site(count, timing=TOLD, size=MB, **conditions):
    """The first device is the one that may lie."""
    world = World(1, [size] * count, timing, **conditions)
    return world, [world.add_device(64) for _ in range(count)]


def last_honest_finish(world, devices):
    for number, device in enumerate(devices):
        device.get(number)
    while not all(device.satisfied for device in devices[1:]):
        assert world.clock.now < 100
        world.clock.run(world.clock.now + 0.05)
    for number, device in enumerate(devices[1:], 1):
        assert device.output(number) == world.library.data[number]
        assert not device.demotions
    return world.clock.now


def rewrite(liar, kind, change):
    send = liar.send
    liar.send = lambda message: send(change(message) if isinstance(message, kind) else message)


def on_round(liar, action):
    hear = liar.hear

    def overhear(message):
        if isinstance(message, m.Round):
            action(message)
        hear(message)

    liar.hear = overhear


def report_missing(round_, mask):
    rows = len(Portions.unpack(round_.portions).places(m.from_mask(round_.seats)))
    return m.Report(round_.number, m.pack_missing([mask] * rows))


def claims_to_hold_everything(world, liar):
    liar.peer.levels = Levels.of(dict.fromkeys(world.library.contents, 256))


def claims_another_seed(world, liar):
    world.scheduler.backlogs[liar.peer.id].peer = type(liar.peer)(**vars(liar.peer) | {"seed": 1})


def claims_a_vast_cache(world, liar):
    liar.peer.cache_size = (1 << 63) - 1


def reports_all_lost_at_once(world, liar):
    send = liar.send
    on_round(liar, lambda round_: send(report_missing(round_, (1 << 256) - 1)))


def reports_losses_that_barely_shrink(world, liar):
    rounds = {}
    on_round(liar, lambda round_: rounds.update({round_.number: round_}))
    rewrite(
        liar, m.Report, lambda r: report_missing(rounds[r.round], (1 << 256) - 1 >> len(rounds))
    )


def keeps_saying_that_nothing_arrives(world, liar):
    send = liar.send

    def complain(times):
        for round_ in world.scheduler.sending:
            send(m.Progress(round_.number, round_.sent, 0))
        if times:
            world.clock.after(0.01, complain, times - 1)

    rewrite(liar, m.Progress, lambda progress: replace(progress, packets=0))
    complain(2000)


def says_that_everything_arrives(world, liar):
    rewrite(liar, m.Progress, lambda progress: replace(progress, packets=progress.sequence << 20))


LIES = [
    claims_to_hold_everything,
    claims_another_seed,
    claims_a_vast_cache,
    reports_all_lost_at_once,
    reports_losses_that_barely_shrink,
    keeps_saying_that_nothing_arrives,
    says_that_everything_arrives,
]


@pytest.mark.parametrize("timing", [TOLD, UNTOLD], ids=["told", "untold"])
@pytest.mark.parametrize("count", [2, 4])
def test_no_lie_holds_up_the_others(count, timing):
    def finish(lie):
        world, devices = site(count, timing, link=Hop(1.1 * MB))
        lie(world, devices[0])
        return last_honest_finish(world, devices)

    honest = finish(lambda world, liar: None)
    slowdowns = {lie.__name__: finish(lie) / honest for lie in LIES}
    assert {lie: slowdown for lie, slowdown in slowdowns.items() if slowdown > 1.25} == {}


def test_false_losses_do_not_keep_the_link_busy():
    world, (liar,) = site(1, size=300_000)
    reports_losses_that_barely_shrink(world, liar)
    liar.get(0)
    world.clock.run(60)
    assert world.link_bytes < 5 * 300_000


def test_a_pace_that_one_device_dragged_down_alone_does_not_bind_the_next():
    world, (liar, honest) = site(2)
    keeps_saying_that_nothing_arrives(world, liar)
    liar.get(0)
    world.clock.run(10)
    assert world.scheduler.control.rate < MB / 10
    honest.get(1)
    world.run()
    assert honest.finished[1] < 10 + TOLD.max_delay + 2


def test_a_cache_counts_as_no_larger_than_the_catalog():
    world = World(1, [100_000] * 4, TOLD)
    devices = [world.add_device(0) for _ in range(4)]
    claims_a_vast_cache(world, devices[0])
    for number, device in enumerate(devices):
        device.get(number)
    world.clock.run(0.1)
    assert "M = 1.00" in world.scheduler.sending[0].plan.reason


def test_no_packet_goes_out_under_a_key_that_an_expelled_device_has():
    world, devices = site(3)
    expelled, send = devices[0], devices[0].send
    # By reporting at once it stops being a member of the round, and keeps the key.
    on_round(expelled, lambda round_: send(m.Report(round_.number, b"")))
    for number, device in enumerate(devices):
        device.get(number)
    world.clock.run(0.5)
    (round_,) = world.scheduler.sending
    sent = round_.sent
    world.scheduler.expel(expelled.peer.id)
    last_honest_finish(world, devices)
    assert 0 < sent == round_.sent < len(round_.plan.kinds)
