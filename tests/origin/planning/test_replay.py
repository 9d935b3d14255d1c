from dataclasses import replace

import numpy as np
import pytest

from cachedaemon.coding.policy import Policy
from cachedaemon.host.network.overhead import TCP_OVERHEAD
from cachedaemon_origin.delivery.scheduler import Timing
from cachedaemon_origin.planning import caches, link_bytes
from cachedaemon_origin.planning.fair_queue import serve_equally
from cachedaemon_origin.planning.logs.log import Log
from cachedaemon_origin.planning.replay import Choices
from cachedaemon_origin.planning.replay import replay as replay_with_curves
from cachedaemon_origin.planning.scheduler_trial import Site, Trial
from cachedaemon_origin.planning.verdict import Evidence, judge

MB, DAY = 1_000_000, 86_400


def log_of(requests, size=MB):
    """Each request is a time, a device and a file."""
    times, devices, files = map(np.array, zip(*sorted(requests), strict=True))
    lengths, sizes = np.full(len(times), size), np.full(files.max() + 1, size)
    count = int(devices.max()) + 1
    return Log(times * 1.0, devices, files, 0 * lengths, lengths, sizes, count, [], 0)


def replay(log, choices):
    return replay_with_curves(log, choices)[0]


def evenings(days, devices=12):
    return [
        (day * DAY + 72_000, n, (n + day) % devices) for day in range(days) for n in range(devices)
    ]


def test_open_requests_share_the_link_equally():
    service = serve_equally(
        log_of([(0, 0, 0), (1, 1, 1), (10, 0, 0)]), np.array([3.0, 1, 2]), rate=1
    )
    assert service.waits.tolist() == [4, 2, 2]
    assert service.link_bytes.tolist() == [3, 1, 2]
    assert (service.overlap, service.together) == pytest.approx((2 / 6, 8 / 6))


def test_each_device_has_an_lru_cache_of_its_own():
    requests = [(0, 0), (0, 1), (1, 0), (0, 0), (0, 2), (0, 0), (0, 1)]
    log = log_of([(time, *request) for time, request in enumerate(requests)])
    assert (caches.lru_misses(log, 2 * MB) // MB).tolist() == [1, 1, 1, 0, 1, 0, 1]


def test_a_fill_knows_only_the_days_before_it():
    days = [[0] * 30 + [1], [1] * 90, [1]]
    log = log_of([(d * DAY + 72_000, 0, file) for d, files in enumerate(days) for file in files])
    held = caches.Calendar(log).most_popular(MB)
    assert held.levels.tolist() == [256] * 30 + [0] * 91 + [256]
    assert held.fills == [MB, 0, MB]


def test_a_sudden_hit_is_new_but_a_rare_file_was_always_there():
    requests = [(72_000, 0, 0), (DAY + 72_000, 0, 1), (DAY + 72_001, 1, 1), (DAY + 72_002, 0, 2)]
    held = caches.Calendar(log_of(requests)).coded(3 * MB, 2, None)
    assert held.levels.tolist() == [256, 0, 0, 256]


def test_a_share_kept_of_a_received_file_needs_no_fill():
    def last_fill(receivers):
        first = [(72_000, device, 0) for device in (0, 1)]
        second = [(DAY + 72_000 + n, n % receivers, 1) for n in (0, 1)]
        calendar = caches.Calendar(log_of([*first, *second, (2 * DAY + 72_000, 0, 0)]))
        return calendar.coded(MB, 2, None).fills[-1]

    assert (last_fill(1), last_fill(2)) == (MB / 2, 0)


def test_devices_that_ask_together_gain_by_coding():
    result = replay(log_of(evenings(3)), Choices())
    schemes = result.schemes
    assert schemes["no_cache"].peak_load == pytest.approx(12 * MB * TCP_OVERHEAD / 300)
    assert schemes["most_popular"].peak_load == pytest.approx(9 * MB * TCP_OVERHEAD / 300)
    assert 2.9 * MB < schemes["coded"].peak_load * 300 < 4 * MB
    assert schemes["coded"].mean_wait < schemes["most_popular"].mean_wait
    assert schemes["coded"].first_fill_bytes == pytest.approx(12 * MB * (1 - 0.75**12), rel=0.05)
    assert (result.coding_helps, result.basis.simulated) == (True, 1)


def test_past_its_budget_a_replay_estimates_closely_and_says_so():
    chance = np.random.default_rng(1)
    log = log_of([(time + chance.uniform(0, 3), *rest) for time, *rest in evenings(12)])
    whole, part = (replay(log, Choices(rate=MB, work=work)) for work in (1e9, 3e5))
    assert (whole.basis.estimated, part.basis.estimated > 0.5) == (0, True)
    exact, estimate = whole.schemes["coded"], part.schemes["coded"]
    assert estimate.link_bytes == pytest.approx(exact.link_bytes, rel=0.1)
    assert estimate.mean_wait == pytest.approx(exact.mean_wait, rel=0.3)


@pytest.mark.parametrize(("size", "level"), [(700, 0), (MB, 64), (400 * MB, 200)])
def test_the_arithmetic_for_a_lone_request_agrees_with_the_scheduler(size, level):
    log, levels = log_of([(0, 0, 0)], size), np.array([level])
    alone = link_bytes.alone_bytes(log.lengths, levels)
    site = Site(log, caches.Held(levels, levels, []), alone, Timing(0, 2, 5 * MB), Policy.CHEAPEST)
    trial = Trial(site, np.array([0]), 1e9)
    trial.run()
    assert trial.finished[0][0] == pytest.approx(alone[0], rel=0.02)
    assert trial.finished[0][1] == pytest.approx(alone[0] / (5 * MB), rel=0.03, abs=0.02)


def test_a_crowd_of_huge_files_stays_within_the_budget():
    log = log_of([(n / 100, n, n % 90) for n in range(300)], 200_000 * MB)
    result = replay(log, Choices(rate=MB, work=2e5))
    assert (result.basis.estimated, 0 < result.rounds < 100) == (1, True)
    assert result.schemes["coded"].link_bytes < result.schemes["no_cache"].link_bytes


@pytest.mark.parametrize("cache_size", [0, 12 * MB])
def test_empty_caches_and_whole_ones_leave_nothing_to_code(cache_size):
    result = replay(log_of(evenings(2)), Choices(cache_size=cache_size))
    assert not result.coding_helps
    assert (result.schemes["coded"].link_bytes == 0) == bool(cache_size)


def test_the_rows_that_need_a_local_network_send_each_file_once():
    result = replay(log_of(evenings(3)), Choices())
    plain, shared = result.schemes["site_cache"], result.schemes["shared"]
    assert plain.link_bytes == shared.first_fill_bytes == round(12 * MB * TCP_OVERHEAD)
    assert (plain.first_fill_bytes, shared.link_bytes) == (0, 0)
    assert result.schemes["coordinated"].link_bytes < result.schemes["coded"].link_bytes
    assert [setup.scheme for setup in result.setups] == ["coordinated", "site_cache"]


def test_a_site_cache_is_the_same_whether_or_not_it_could_overflow():
    chance = np.random.default_rng(0)
    log = log_of([(n, chance.integers(4), chance.integers(30)) for n in range(200)])
    roomy = caches.lru_misses(log, 30 * MB, one_for_all=True)
    alone = caches.lru_misses(replace(log, devices=0 * log.devices), 30 * MB)
    assert roomy.tolist() == alone.tolist()


def lone(days):
    return [(day * DAY + 36_000 + 900 * n, n, (n + day) % 12) for day in days for n in range(12)]


@pytest.mark.parametrize(
    ("requests", "choices", "words"),
    [
        (evenings(1), Choices(), "covers only"),
        ([(time, 0, file) for time, _, file in evenings(2)], Choices(), "one client"),
        (evenings(2), Choices(rate=200), "overloaded"),
        (evenings(8), Choices(work=1e4), "estimated"),
        (evenings(1) + lone([1, 2])[::4], Choices(interval=60), "only 1 of 3 days"),
    ],
)
def test_weak_evidence_gives_no_answer_and_says_what_would(requests, choices, words):
    result = replay(log_of(requests), choices)
    assert (result.finding, result.coding_helps) == ("cannot_tell", False)
    assert words in result.verdict


def test_coding_does_not_help_if_its_fills_cost_more_than_it_saves():
    log = log_of(evenings(3))
    result, schemes = replay_with_curves(log, Choices())
    assert result.finding == "helps"
    schemes["coded"] = replace(schemes["coded"], running_bytes=100 * MB)
    finding, words = judge(Evidence(log, schemes, "coded", schemes["lru"].daily_peaks, 1, 0))
    assert (finding, "nightly fills take" in words) == ("does_not_help", True)
