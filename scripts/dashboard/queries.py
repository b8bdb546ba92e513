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


def freshest(metric: str, label: str) -> str:
    """Take the value from the worker that has counted most. The highest total may be an old one."""
    series = of_sketch(metric, f'{label}=~"${label}"')
    leader = f"topk by (sketch) (1, {of_sketch('view_updates')})"
    return f"max by (sketch, {label}) ({series} and on (instance, sketch) {leader})"


def or_unknown(query: str) -> str:
    """Give NaN for a sketch that has no value. Otherwise Grafana would hide that sketch."""
    return f"({query}) or NaN * group by (sketch) ({of_sketch('checkpoints_total')})"
