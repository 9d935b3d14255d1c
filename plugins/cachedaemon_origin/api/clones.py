"""Noticing two machines that run copies of one state folder. No I/O.

A new connection replaces the old one of its device, which is usually dead. Two live machines would
replace each other without end, so once that has begun, whichever is connected stays.
"""

from collections import defaultdict, deque

from cachedaemon_origin.access.registry import Account, Denied

# A device takes some 20 s to find its connection dead, so it cannot replace its own this often.
_REPLACEMENTS, _WITHIN_SECONDS = 3, 15.0
# A machine that is turned away tries again sooner than this.
_FORGET_SECONDS = 60.0

MEND = "on the copy, run `cachedaemon new-identity --invite INVITE`"


class Clones:
    def __init__(self) -> None:
        self._replaced: defaultdict[str, deque[float]] = defaultdict(
            lambda: deque(maxlen=_REPLACEMENTS)
        )
        self._refused: dict[str, tuple[Account, float]] = {}

    def allow_replacing(self, account: Account, now: float) -> None:
        """Call when a device that is connected connects again. Raises `Denied` for a clone."""
        times = self._replaced[account.id]
        times.append(now)
        rapid = len(times) == _REPLACEMENTS and now - times[0] < _WITHIN_SECONDS
        if rapid or account.id in self._suspects(now):
            self._refused[account.id] = account, now
            raise Denied(f"another machine is connected with this identity, as a clone is; {MEND}")

    def troubles(self, now: float) -> list[str]:
        return [
            f"two machines use the identity of {account.name} ({account.id}); {MEND}"
            for account in self._suspects(now).values()
        ]

    def _suspects(self, now: float) -> dict[str, Account]:
        refused = self._refused.values()
        return {account.id: account for account, at in refused if now < at + _FORGET_SECONDS}
