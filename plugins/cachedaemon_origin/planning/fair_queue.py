"""A link that its open requests share equally, worked out from one event to the next."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from heapq import heappop, heappush

import numpy as np

from cachedaemon_origin.planning.logs.log import Floats, Log

# A queue can hold the whole log, so an entry is one integer: its end in ticks, and its request.
_TICKS, _REQUEST_BITS = 1024, 32


@dataclass(frozen=True)
class Service:
    """For each request, its bytes on the link and its seconds until the last of them."""

    link_bytes: Floats
    waits: Floats
    overlap: float
    """The part of the link's busy time in which several devices wait."""
    together: float
    """The mean number of devices that wait while it is busy."""


def serve_equally(
    log: Log, costs: Floats, rate: float, gather: float = 0, factors: Sequence[float] = (1.0,)
) -> Service:
    """While n devices wait, a byte of `costs` takes `factors[n - 1]` bytes, or the last factor."""
    link_bytes, waits = (array("d", bytes(8 * len(costs))) for _ in range(2))
    devices, times = log.devices.data, log.times.data
    open_requests = [0] * log.device_count
    # `served` counts what each open request has had since the link was idle, and `spent` its cost.
    ends: list[int] = []
    now = served = spent = busy = overlap = together = 0.0
    waiting, most = 0, len(factors)

    def run(until: float) -> None:
        nonlocal now, served, spent, busy, overlap, together, waiting
        while ends and now < until:
            factor = factors[min(waiting, most) - 1]
            speed = rate / factor / len(ends)
            needed = max((ends[0] >> _REQUEST_BITS) / _TICKS - served, 0) / speed
            seconds = min(needed, until - now)
            now += seconds
            served += seconds * speed
            spent += seconds * speed * factor
            busy += seconds
            overlap += seconds if waiting > 1 else 0
            together += seconds * waiting
            if seconds < needed:
                return
            request = heappop(ends) & (1 << _REQUEST_BITS) - 1
            link_bytes[request] += spent
            waits[request] = now - times[request]
            open_requests[devices[request]] -= 1
            waiting -= not open_requests[devices[request]]

    for request, cost in enumerate(costs.data):
        if not cost:
            continue
        run(times[request])
        if not ends:
            now, served, spent = times[request] + gather, 0.0, 0.0
        heappush(ends, int((served + cost) * _TICKS) << _REQUEST_BITS | request)
        link_bytes[request] = -spent
        waiting += not open_requests[devices[request]]
        open_requests[devices[request]] += 1
    run(math.inf)
    parts = (overlap / busy, together / busy) if busy else (0.0, 1.0)
    return Service(np.asarray(link_bytes), np.asarray(waits), *parts)
