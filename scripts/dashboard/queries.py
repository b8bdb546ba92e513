"""PromQL that stays right with several workers, and while partitions move between them."""


def of_sketch(metric: str, *matchers: str) -> str:
    return of_job(metric, 'sketch=~"$sketch"', *matchers)


def of_job(metric: str, *matchers: str) -> str:
    labels = ", ".join(['job="$job"', *matchers])
    return f"ksketch_{metric}{{{labels}}}"


def highest(metric: str, *matchers: str, by: str = "sketch") -> str:
    """Take the maximum. Every worker publishes the whole merged view, so a sum would be wrong."""
    return f"max by ({by}) ({of_sketch(metric, *matchers)})"


def lowest(metric: str) -> str:
    return f"min by (sketch) ({of_sketch(metric)})"


def over_partitions(metric: str) -> str:
    """Sum over the partitions, counting each once even if two workers report it."""
    return f"sum by (sketch) ({highest(metric, by='sketch, topic, partition')})"


def per_second(series: str, by: str) -> str:
    """Sum the rates. Take each rate first, since a rebalance or a restart resets a counter."""
    return f"sum by ({by}) (rate({series}[$__rate_interval]))"


def quantile(share: float, buckets: str, by: str) -> str:
    return f"histogram_quantile({share}, {per_second(buckets, f'{by}, le')})"


def freshest(series: str, by: str = "sketch") -> str:
    """Take the values of the worker that has counted most. The highest total may be an old one."""
    leader = f"topk by (sketch) (1, {of_sketch('view_updates')})"
    return f"max by ({by}) ({series} and on (instance, sketch) {leader})"


def top_keys(order: str) -> str:
    """Take one worker's latest list. The label `field` tells estimate, low and high apart.

    It is one query, because three could each choose a different worker.
    """
    series = {
        field: of_sketch(f"top_key_{field}", f'order="{order}"')
        for field in ("estimate", "low", "high")
    }
    fields = " or ".join(
        f'label_replace({selector}, "field", "{field}", "", "")'
        for field, selector in series.items()
    )
    # A key that left the list while Prometheus was down has no mark of its end, and would linger.
    scraped_at = f"max by (instance, sketch) (timestamp({of_sketch('view_updates')}))"
    listed = f"timestamp({series['estimate']}) == on (instance, sketch) group_left () {scraped_at}"
    latest = f"({fields}) and on (instance, sketch, key) ({listed})"
    return freshest(latest, by="sketch, key, field")


def or_unknown(query: str) -> str:
    """Give NaN for a sketch that has no value. Otherwise Grafana would hide that sketch."""
    return f"({query}) or NaN * group by (sketch) ({of_sketch('checkpoints_total')})"
