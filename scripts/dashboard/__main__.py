"""Prints the dashboard's JSON."""

from itertools import count

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model

from .panels import DATA_SOURCE
from .queries import of_job, of_sketch
from .rows import rows


def build() -> model.Dashboard:
    board = (
        dashboard.Dashboard("ksketch")
        .uid("ksketch")
        .description(
            "One deployment's top keys, whether its estimates can be trusted, and how its workers "
            "are doing."
        )
        .tags(["ksketch", "kafka"])
        .time("now-30m", "now")
        .refresh("30s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
        .with_variable(_one_of("job", "ksketch_kafka_up"))
        .with_variable(_any_of("sketch", of_job("checkpoints_total")))
        .with_variable(_any_of("key", of_sketch("watched_key_estimate")))
        .with_variable(_any_of("range", of_sketch("watched_range_estimate")))
    )
    ids = count(1)
    for title, panels in rows().items():
        board.with_row(dashboard.Row(title).id(next(ids)))
        for panel in panels:
            board.with_panel(panel.id(next(ids)))
    return board.build()


def _one_of(label: str, series: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(label)
        .label(label.capitalize())
        .datasource(DATA_SOURCE)
        .query(f"label_values({series}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )


def _any_of(label: str, series: str) -> dashboard.QueryVariable:
    every = model.VariableOption(selected=True, text="All", value="$__all")
    return _one_of(label, series).multi(True).include_all(True).all_value(".*").current(every)


if __name__ == "__main__":
    print(JSONEncoder(sort_keys=True, indent=2).encode(build()))
