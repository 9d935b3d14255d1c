import json

import msgspec
import pytest
from msgspec import inspect

from cachedaemon.device.stats import DeviceStats
from cachedaemon.host.storage.state_folder import claim
from cachedaemon_origin.stats import Counters, OriginStats
from cachedaemon_relay.stats import RelayStats


def made_up(kind, number):
    """A value of any statistics type, so that these tests follow the records as they grow."""
    match kind:
        case inspect.StructType():
            fields = [field for field in kind.fields if field.required]
            return kind.cls(**{field.name: made_up(field.type, number) for field in fields})
        case inspect.ListType():
            return [made_up(kind.item_type, number)]
        case inspect.UnionType():
            return made_up(kind.types[0], number) if number else None
        case inspect.StrType():
            return "text\x1b[2J"
        case inspect.BoolType():
            return False
    return number


def record(kind, number=1000, **changes):
    return msgspec.structs.replace(made_up(inspect.type_info(kind), number), **changes)


@pytest.mark.parametrize("number", [0, 1000])
@pytest.mark.parametrize("kind", [DeviceStats, OriginStats, RelayStats])
async def test_each_role_is_shown_as_text_and_as_json(cli, fake_daemon, kind, number):
    stats = record(kind, number)
    await fake_daemon(stats.role, stats)
    assert json.loads((await cli("stats", "--json")).out) == msgspec.to_builtins(stats)
    assert "No statistics" not in (await cli("stats")).out
    text = (await cli("stats", "--all")).out
    assert text.startswith(f"{stats.role.title()}: running, not ready\n")
    assert "Troubles\n  text\\x1b[2J" in text
    assert "No statistics" not in text


async def test_the_origin_sets_what_it_sent_against_the_alternatives(cli, fake_daemon):
    counters = Counters(
        packet_bytes=2_500_000,
        https_bytes=500_000,
        ordinary_cache_bytes=15_000_000,
        no_cache_bytes=21_000_000,
        avoidable_bytes=7000,
    )
    await fake_daemon("origin", record(OriginStats, counters=counters))
    text = " ".join((await cli("stats", "--all")).out.split())
    assert "Sent 3 MB" in text
    assert "Ordinary cache 15 MB 5.00 times as much No cache 21 MB 7.00 times as much" in text
    assert "cheapest would have sent 7 kB less" in text
    assert "would have sent 1,000 packets" in text


async def test_a_daemon_that_saved_nothing_is_still_reported_as_stopped(cli, tmp_path):
    with claim(tmp_path, "relay"):
        pass
    stats = json.loads((await cli("stats", "--json", "--state", tmp_path)).out)
    assert stats == {"role": "relay", "running": False, "ready": False}
    assert (await cli("stats", "--state", tmp_path)).out.startswith("Relay: stopped\n")


async def test_roles_that_share_a_machine_are_told_apart(cli, fake_daemon, tmp_path):
    await fake_daemon("device")
    origin = await fake_daemon("origin", record(OriginStats))
    outcome = await cli("stats", "--json")
    assert json.loads(outcome.out)["role"] == "device"
    assert f"--state for {origin}" in outcome.err
    (tmp_path / "origin.toml").write_text('catalog = "files"')
    assert (await cli("stats", "--config", tmp_path / "origin.toml")).out.startswith("Origin")
    assert len(json.loads((await cli("origin", "devices", "--json")).out)) == 1
    assert (await cli("origin", "devices")).out.startswith("ID ")


async def test_what_is_still_on_its_way_is_not_set_against_what_has_arrived(cli, fake_daemon):
    counters = Counters(packet_bytes=13_000_000, ordinary_cache_bytes=4_000_000)
    await fake_daemon("origin", record(OriginStats, counters=counters, unreported_bytes=12_000_000))
    text = " ".join((await cli("stats")).out.split())
    assert "Sent 1 MB and 12 MB still on its way Ordinary cache 4 MB 4.00 times as much" in text
