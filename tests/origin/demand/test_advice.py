import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.errors import UserError
from cachedaemon.protocol.advice import Advice, AdviceRequest
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.messages import Want
from cachedaemon_origin.demand import repeats
from cachedaemon_origin.demand.weights import HALF_LIFE, WEIGHT
from tests.rig import noise


@pytest.fixture
async def origin(rig):
    rig.publish({name: noise(5000, name) for name in "abcdefgh"})
    return await rig.origin()


def number_of(origin, path):
    return origin.daemon.catalog.manifest.entries[path].content.number


def ask_for(origin, path, devices):
    for device in devices:
        origin.daemon.sessions.on_want(str(device), Want([], requested=[number_of(origin, path)]))


async def advice(client):
    status, body = await client.ask("advice", encode(AdviceRequest(7000, False)))
    assert status == 200
    return body


async def test_without_history_the_advice_is_a_few_bytes(origin, client):
    await client.enrol()
    body = await advice(client)
    assert len(body) < 20
    assert Advice().updated(body).even
    assert (await client.ask("advice", encode([-1, False])))[0] == 400


async def test_a_liar_does_not_outweigh_the_site(origin, client):
    await client.enrol()
    ask_for(origin, "a", range(20))
    ask_for(origin, "b", ["liar"] * 5000)
    origin.daemon.sessions.on_want("liar", Want([], requested=[10**9]))
    numbers = [number_of(origin, path) for path in "ab"]
    (honest, lied), _ = Advice().updated(await advice(client)).at(numbers)
    assert honest > lied
    assert [(f.path, round(f.requests)) for f in origin.stats().popular] == [("a", 20), ("b", 7)]


async def test_advice_holds_still_until_demand_has_plainly_moved(origin, client):
    await client.enrol()
    ask_for(origin, "a", range(100))
    first = await advice(client)
    ask_for(origin, "b", range(2))
    assert await advice(client) == first
    ask_for(origin, "b", range(200))
    assert await advice(client) != first


def test_repeats_count_again_in_time_and_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(repeats, "MOST_PAIRS", 10)
    tally = repeats.Repeats(half_life=100)
    assert [tally.worth("one", 0, now=0) for _ in range(20)][3::16] == [0.5, 0]
    assert tally.worth("one", 0, now=500) == 1
    assert sum(tally.worth("one", number, now=500) for number in range(1, 100)) == 9
    assert tally.worth("other", 1, now=500) == 1


@pytest.mark.parametrize(
    ("word", "weight"),
    [("news/=10", ("news/", 10)), (" a=b = 0,5 ", ("a=b", 0.5)), ("*.iso=0", ("*.iso", 0))],
)
def test_a_weight_is_a_pattern_and_a_number(word, weight):
    assert WEIGHT.parse(word) == weight


@pytest.mark.parametrize("word", ["a", "=2", "a=", "a=-1", "a=nan", "a=1,000", "a=9999999", "!a=2"])
def test_a_bad_weight_is_refused(word):
    with pytest.raises(UserError):
        WEIGHT.parse(word)


@given(st.text("a/*[]!\\=.,019 ", max_size=12))
def test_any_weight_that_is_accepted_reads_back_as_shown(word):
    try:
        weight = WEIGHT.parse(word)
    except UserError:
        return
    assert WEIGHT.parse(WEIGHT.show(weight)) == weight


def test_a_half_life_of_nothing_is_refused():
    with pytest.raises(UserError, match="too short"):
        HALF_LIFE.parse("0s")
