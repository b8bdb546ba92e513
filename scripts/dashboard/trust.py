"""The dashboard's top panels, which say whether to trust the estimates. They mirror the alerts."""

from .panels import Panel, figure, verdict
from .queries import highest, lowest, of_job, of_sketch, or_unknown, over_partitions

ERROR = highest("audit_mean_absolute_error", 'estimator="auto"')
REJECTED = highest("view_rejected_records", by="sketch, reason")
_GOOD_BELOW_ONE = (0, "green"), (1, "orange")


def trust() -> list[Panel]:
    complete = f"{of_sketch('view_complete')} or 0 * {of_sketch('checkpoints_total')}"
    rejected = f"sum by (sketch) ({REJECTED}) or 0 * {highest('view_updates')}"
    return [
        verdict(
            "Intervals hold",
            "Whether the intervals contain the exact totals of the sampled keys as often as the "
            "confidence promises, allowing for the size of the sample. Unknown if there is no "
            "audit sample.",
            or_unknown(_intervals_hold()),
        ),
        figure(
            "Relative error",
            "The mean error of the sampled keys, divided by the mean absolute value of their "
            "exact totals. At 100%, a typical key's total is lost in the noise, and only much "
            "larger totals are meaningful.",
            "percentunit",
            or_unknown(f"{ERROR} / ({lowest('audit_mean_absolute_value')} > 0)"),
            *_GOOD_BELOW_ONE,
        ),
        verdict(
            "Complete",
            "No if a partition is missing from any worker's merged view, or if a worker cannot "
            "build that view.",
            f"min by (sketch) ({complete})",
        ),
        verdict(
            "Still counting",
            "No if a partition has waiting records and none is being read, if replies use an "
            "overdue snapshot, or if a plugin has stopped.",
            or_unknown(_still_counting()),
        ),
        figure(
            "Records waiting",
            "The lag: records that are in the topics but not yet counted.",
            "short",
            or_unknown(over_partitions("lag_records")),
        ),
        figure(
            "Records rejected",
            "Bad records since the sketch began. They are missing from the totals.",
            "locale",
            or_unknown(rejected),
            *_GOOD_BELOW_ONE,
        ),
        figure(
            "Gaps accepted",
            "How many times a worker with --accept-gaps has continued past lost records.",
            "locale",
            or_unknown(f"sum by (sketch) ({highest('view_gaps', by='sketch, cause')})"),
            *_GOOD_BELOW_ONE,
        ),
        figure(
            "Workers up",
            "Workers that Prometheus can reach, and that can reach Kafka.",
            "locale",
            f"sum({of_job('kafka_up')}) or vector(0)",
            (0, "red"),
            (1, "green"),
            legend="workers",
        ),
    ]


def _intervals_hold() -> str:
    promised = highest("confidence_ratio")
    chance = f"sqrt({promised} * (1 - {promised}) / {lowest('audit_sample_keys')})"
    return f"{lowest('audit_coverage_ratio')} >= bool {promised} - 0.01 - 4 * {chance}"


def _still_counting() -> str:
    each = "by (sketch, topic, partition)"
    age = of_sketch("view_age_seconds")
    behind = f"min {each} (min_over_time({of_sketch('lag_records')}[$__rate_interval])) > 0"
    read = f"max {each} (rate({of_sketch('records_total')}[$__rate_interval])) > 0"
    stopped = f"{of_sketch('checkpoints_total')} and on (instance) {of_job('plugin_up')} == 0"
    limit = f"2 * {of_job('checkpoint_interval_seconds')} + 60"
    return (
        f"0 * group by (sketch) (({behind} unless {read}) or ({stopped})) "
        f"or min by (sketch) ({age} <= bool on (instance) group_left () {limit})"
    )
