"""Empty metric families, under ksketch's prefix."""

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily


def counter_family(name: str, description: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(f"ksketch_{name}", description, labels=labels)


def gauge_family(name: str, description: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"ksketch_{name}", description, labels=labels)
