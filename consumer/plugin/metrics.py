"""Shows the plugin's metrics in the host's registry, as one collector that can be taken out."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack

from prometheus_client import CollectorRegistry, Gauge
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from ..errors import SettingsError


class _DelegatingCollector(Collector):
    def __init__(self, own: CollectorRegistry, up: Gauge) -> None:
        self._own, self._up = own, up

    def describe(self) -> Iterable[Metric]:
        """One name is enough for the registry to refuse a second guest."""
        return self._up.describe()

    def collect(self) -> Iterable[Metric]:
        return self._own.collect()


def register_plugin_metrics(
    own: CollectorRegistry,
    is_up: Callable[[], bool],
    host: CollectorRegistry | None,
    stack: ExitStack,
) -> None:
    up = Gauge("ksketch_plugin_up", "0 once a failure has stopped the plugin.", registry=own)
    up.set_function(is_up)
    if host is not None:
        guest = _DelegatingCollector(own, up)
        try:
            host.register(guest)
        except ValueError:
            raise SettingsError(
                "that registry has another attached consumer's metrics, and their series would "
                "clash; close that consumer first, or give each its own registry"
            ) from None
        stack.callback(host.unregister, guest)
