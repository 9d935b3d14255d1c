"""Whether the clock is right. Off-peak windows and the expiry of invites depend on it."""

import ctypes
import time

from cachedaemon.doctor.finding import Finding
from cachedaemon.doctor.patient import Patient
from cachedaemon.host.units import format_time

# A board with no battery starts in 1970, or on the day that its system was built.
_EARLIEST = 1_735_689_600
_LARGEST_SKEW = 120
_TIME_ERROR = 5
_MEND = "turn on time synchronisation: `timedatectl set-ntp true`"


def check_clock(patient: Patient, origin_ahead: float | None) -> Finding:
    """`origin_ahead` is the origin's time less ours, if it answered."""
    now = time.time()
    reading = time.strftime("%Y-%m-%d %H:%M %Z", time.localtime(now))
    if now < _EARLIEST:
        return Finding("clock", "failed", f"it reads {reading}, which is long past", _MEND)
    if origin_ahead is not None and abs(origin_ahead) > _LARGEST_SKEW:
        side = "behind" if origin_ahead > 0 else "ahead of"
        text = f"it reads {reading}, {format_time(abs(origin_ahead))} {side} the origin"
        return Finding("clock", "warning", text, f"{_MEND}, here and on the origin")
    if origin_ahead is None and not _is_synchronised():
        return Finding("clock", "warning", f"it reads {reading}, and nothing sets it", _MEND)
    if (off_peak := patient.setting("off_peak")) is not None:
        return Finding("clock", "ok", f"it reads {reading}, and off-peak is {off_peak}")
    return Finding("clock", "ok", f"it reads {reading}")


def _is_synchronised() -> bool:
    """A `struct timex` of zeros only asks."""
    return bool(ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) != _TIME_ERROR)
