"""All the checks of one daemon, in order. One that cannot finish does not stop the rest."""

import os
from collections.abc import Callable, Iterable, Iterator

from cachedaemon.doctor.clock import check_clock
from cachedaemon.doctor.disk import check_disk
from cachedaemon.doctor.finding import Finding, from_line
from cachedaemon.doctor.link import check_buffers, check_multicast
from cachedaemon.doctor.neighbours import check_neighbours
from cachedaemon.doctor.patient import Lead, Patient, command_of, launch_of, read_settings
from cachedaemon.doctor.reach import Visit, check_ports, visit_origins
from cachedaemon.errors import UserError
from cachedaemon.host.admin.client import read_stats
from cachedaemon.host.failures import describe
from cachedaemon.host.storage.state_folder import refuse_other_role, role_of, start_command
from cachedaemon.kernels import NAME


def examine(lead: Lead) -> Iterator[Finding]:
    return _guarded("settings", lambda: _examine(lead))


def _examine(lead: Lead) -> Iterator[Finding]:
    launch = launch_of(lead)
    if not (launch.words or launch.config):
        raise UserError(f"{lead.state} holds no record of its settings; give --config")
    settings = read_settings(lead, launch)
    refuse_other_role(settings.state, lead.role)
    source = f"{launch.config} is" if launch.config else "the options of the last start are"
    stats: dict[str, object] = {}
    visits: list[Visit] = []
    patient = Patient(lead.role, settings.state, settings, stats)

    def valid() -> Iterator[Finding]:
        command_of(lead.role).check(settings)
        yield Finding("settings", "ok", f"{source} valid")

    def daemon() -> Iterator[Finding]:
        if role_of(patient.state):
            stats.update(read_stats(patient.state))
        return _check_daemon(patient)

    def origins() -> list[Finding]:
        visits.extend(visit_origins(patient))
        return [visit.finding for visit in visits]

    yield from _guarded("settings", valid)
    yield from _guarded("daemon", daemon)
    yield _check_kernels(patient)
    yield from _guarded("disk", lambda: check_disk(patient))
    yield from _guarded("origin", origins)
    yield from _guarded("port", lambda: check_ports(patient))
    answered = next((visit for visit in visits if visit.local_host), None)
    yield check_clock(patient, answered.ahead if answered else None)
    local_host = answered.local_host if answered else None
    yield from _guarded("multicast", lambda: check_multicast(patient, local_host))
    yield from _guarded("neighbours", lambda: check_neighbours(patient))
    yield from _guarded("buffers", lambda: check_buffers(patient))


def _check_daemon(patient: Patient) -> Iterator[Finding]:
    if not patient.running:
        mend = f"start it with `{start_command(patient.state, patient.role)}`"
        yield Finding("daemon", "warning", f"none is running in {patient.state}", mend)
        return
    if patient.stats["ready"]:
        yield Finding("daemon", "ok", f"running and ready in {patient.state}")
    elif not patient.stats.get("troubles") or (
        patient.role == "origin" and not patient.setting("publisher")
    ):
        yield Finding("daemon", "warning", "it is still starting", "wait, or see its log")
    else:
        yield Finding("daemon", "failed", "it runs, but is not ready", "see the troubles below")
    devices = patient.stats.get("devices", []) if patient.role == "origin" else []
    enrolled = [each for each in devices if not each["revoked"]]
    if enrolled and not any(each["connected"] for each in enrolled):
        mend = f"start them; if this origin has moved, give each --origin {patient.stats['url']}"
        yield Finding("devices", "warning", f"none of {len(enrolled):,} is connected", mend)
    # The check of multicast names those whose only trouble is their link.
    if ill := [
        each for each in enrolled if each["trouble"] not in (None, each.get("link_trouble"))
    ]:
        others = f" and {len(ill) - 1} more" if ill[1:] else ""
        text = f"{ill[0]['name']}{others}: {ill[0]['trouble']}"
        yield Finding("devices", "warning", text, "see `cachedaemon origin devices`")
    for trouble in patient.stats.get("troubles", []):
        yield from_line("trouble", "warning", trouble, "see the other checks, and the log")


def _check_kernels(patient: Patient) -> Finding:
    name = patient.stats["kernels"] if patient.running and "kernels" in patient.stats else NAME
    if name.startswith("C"):
        return Finding("speed", "ok", f"the compiled kernels are in use ({name})")
    mend = "install the Debian package, or gcc and python3-dev and then cachedaemon again"
    if os.environ.get("CACHEDAEMON_KERNELS"):
        mend = "unset CACHEDAEMON_KERNELS"
    return Finding("speed", "warning", "the slow Python kernels are in use", mend)


def _guarded(check: str, findings: Callable[[], Iterable[Finding]]) -> Iterator[Finding]:
    try:
        yield from findings()
    except (UserError, OSError, ValueError) as error:
        yield from_line(check, "failed", describe(error), "correct that, and run this again")
