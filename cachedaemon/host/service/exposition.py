"""Our metrics, and the process's own, in the text that Prometheus reads."""

from collections.abc import Iterable, Mapping
from importlib.metadata import version

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.core import Metric as Family
from prometheus_client.registry import Collector

from cachedaemon.host.service.monitoring import Metric

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_VERSION = version("cachedaemon")


class _Collected(Collector):
    def __init__(self, families: list[Family]) -> None:
        self._families = families

    def collect(self) -> Iterable[Family]:
        return self._families


def expose(role: str, shared: Iterable[Metric], own: Iterable[Metric]) -> bytes:
    info = GaugeMetricFamily("cachedaemon_info", "Always 1.", labels=["role", "version"])
    info.add_metric([role, _VERSION], 1)
    families = [_family("cachedaemon", metric) for metric in shared]
    families += [_family(f"cachedaemon_{role}", metric) for metric in own]
    registry = CollectorRegistry()
    registry.register(_Collected([info, *families]))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


def _family(prefix: str, metric: Metric) -> Family:
    kind = CounterMetricFamily if metric.name.endswith("_total") else GaugeMetricFamily
    name = f"{prefix}_{metric.name}"
    if not isinstance(metric.value, Mapping):
        return kind(name, metric.help, float(metric.value))
    family = kind(name, metric.help, labels=[metric.label])
    for key, value in metric.value.items():
        family.add_metric([key], float(value))
    return family
