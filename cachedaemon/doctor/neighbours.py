"""Whether a sharing device and its neighbours reach each other, by the daemon's own connections."""

import re
from collections.abc import Iterator
from typing import Any

from cachedaemon.doctor.finding import Finding
from cachedaemon.doctor.patient import Patient

# Something answered in each of these cases, so no firewall is in the way.
_ANSWERED = re.compile("admit|permit|origin|revoked|another machine")


def check_neighbours(patient: Patient) -> Iterator[Finding]:
    sharing = patient.stats.get("sharing")
    if not (patient.running and sharing):
        return
    port, good = sharing["address"].rpartition(":")[2], 0
    neighbours = [each for each in sharing["neighbours"] if _is_of_site(each)]
    for each in neighbours:
        who, calls = f"{each['name']} at {each['address']}", each.get("reaches_us", True)
        if each["state"] == "wrong":
            text, mend = f"{who} gave wrong bytes", "run `cachedaemon verify` there"
        elif each["state"] == "away":
            cause = each["trouble"] or "it has not answered yet"
            text = f"cannot reach {who}{', though it reaches this device' * calls}: {cause}"
            mend = _mend_for_away(each, calls)
        elif not calls:
            text = f"{who} answers, but does not reach this device"
            mend = f"open TCP port {port} in this machine's firewall"
        elif each["state"] == "slow":
            text, mend = f"{who} answers slowly", "check its load, its network and its --share-rate"
        else:
            good += 1
            continue
        yield Finding("neighbours", "warning", text, mend)
    if good:
        text = f"{good} of {len(neighbours)} connected in both directions"
        yield Finding("neighbours", "ok", text)
    elif not neighbours:
        mend = "give --share to others on this subnet, or name theirs with --share-network"
        yield Finding("neighbours", "warning", "none is known", mend)
    if others := len(sharing["neighbours"]) - len(neighbours):
        text = f"passed over {others} that the origin has not introduced: off, or of another site"
        yield Finding("neighbours", "ok", text)


def _is_of_site(neighbour: dict[str, Any]) -> bool:
    """An address that mDNS gave, or that an earlier run saved, may be anyone's."""
    return bool(
        neighbour["state"] != "away"
        or neighbour.get("reaches_us")
        or neighbour.get("introduced")
        or _was_met(neighbour)
    )


def _was_met(neighbour: dict[str, Any]) -> bool:
    """It goes by its id until it has shown its permit."""
    return bool(neighbour["name"] != neighbour["id"])


def _mend_for_away(neighbour: dict[str, Any], reaches_us: bool) -> str:
    if _ANSWERED.search(neighbour["trouble"] or ""):
        return "run `cachedaemon doctor` there; if it has been replaced, revoke it on the origin"
    if reaches_us:
        return "open that TCP port in its firewall"
    if _was_met(neighbour):
        return "start it; if it is gone for good, revoke it on the origin"
    return "if it is on, open that TCP port in its firewall"
