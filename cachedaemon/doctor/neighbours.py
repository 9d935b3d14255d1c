"""Whether a sharing device and its neighbours reach each other, by the daemon's own connections."""

from collections.abc import Iterator

from cachedaemon.doctor.finding import Finding
from cachedaemon.doctor.patient import Patient


def check_neighbours(patient: Patient) -> Iterator[Finding]:
    sharing = patient.stats.get("sharing")
    if not (patient.running and sharing):
        return
    port, good = sharing["address"].rpartition(":")[2], 0
    for each in sharing["neighbours"]:
        who, calls = f"{each['name']} at {each['address']}", each.get("reaches_us", True)
        if each["state"] == "wrong":
            text, mend = f"{who} gave wrong bytes", "run `cachedaemon verify` there"
        elif each["state"] == "away":
            cause = each["trouble"] or "it has not answered yet"
            text = f"cannot reach {who}{', though it reaches this device' * calls}: {cause}"
            mend = f"{'' if calls else 'if it is on, '}open that TCP port in its firewall"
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
        text = f"{good} of {len(sharing['neighbours'])} connected in both directions"
        yield Finding("neighbours", "ok", text)
    elif not sharing["neighbours"]:
        mend = "give --share to others on this subnet, or name theirs with --share-network"
        yield Finding("neighbours", "warning", "none is known", mend)
