"""The three kinds of panel, with what all panels share."""

from string import ascii_uppercase
from typing import NamedTuple, TypeAlias, TypeVar

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model

DATA_SOURCE = options.DataSourceRef(type_val="prometheus", uid="${datasource}")
# Unlike a plain logarithm it can show 0, which is the error of a sketch with few keys.
LOGARITHMIC = (
    common.ScaleDistributionConfig()
    .type(options.ScaleDistribution.SYMLOG)
    .log(10)
    .linear_threshold(1)
)

Panel: TypeAlias = stat.Panel | table.Panel | timeseries.Panel
_Kind = TypeVar("_Kind", stat.Panel, table.Panel, timeseries.Panel)

_SKETCH = "{{sketch}}"
_DASHED = [
    model.DynamicConfigValue("custom.lineStyle", options.LineStyle("dash", [6, 6])),
    model.DynamicConfigValue("custom.lineWidth", 1),
]
# Without this unit, Grafana would show the key 007 as the number 7.
_AS_TEXT = [model.DynamicConfigValue("unit", "string")]


class Line(NamedTuple):
    """One PromQL query in a chart, and how its series are drawn."""

    query: str
    legend: str = _SKETCH
    dashed: bool = False  # for a bound or a setting, as opposed to a measurement


def chart(title: str, description: str, unit: str, *lines: Line, span: int = 8) -> timeseries.Panel:
    """Build a time series panel. `span` is its width, out of Grafana's 24 columns."""
    legend = (
        common.VizLegendOptions()
        .show_legend(True)
        .display_mode(options.LegendDisplayMode.LIST)
        .placement(options.LegendPlacement.BOTTOM)
    )
    tooltip = (
        common.VizTooltipOptions()
        .mode(options.TooltipDisplayMode.MULTI)
        .sort(options.SortOrder.DESCENDING)
    )
    panel = _labelled(timeseries.Panel(), title, description, unit).span(span).height(8)
    panel.legend(legend).tooltip(tooltip).line_width(2).axis_soft_min(0)
    for name, line in zip(ascii_uppercase, lines, strict=False):
        panel.with_target(_target(name, line).range())
        if line.dashed:
            panel.override_by_query(name, _DASHED)
    return panel


def figure(
    title: str,
    description: str,
    unit: str,
    query: str,
    *colours: tuple[float, str],
    legend: str = _SKETCH,
) -> stat.Panel:
    """Build a panel that shows the current value. Each colour applies from its threshold up."""
    # Grafana paints a missing value in the first step's colour, so that one gives no verdict.
    steps = [model.Threshold(least, colour) for least, colour in [(None, "text"), *colours]]
    return (
        _labelled(stat.Panel(), title, description, unit)
        .span(3)
        .height(4)
        .with_target(_target("A", Line(query, legend)).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(options.BigValueGraphMode.NONE)
        .color_mode(options.BigValueColorMode.VALUE)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.THRESHOLDS))
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
        .no_value("unknown")
    )


def verdict(title: str, description: str, query: str) -> stat.Panel:
    """Build a yes-or-no panel from a query that gives 1 for yes and 0 for no."""
    return figure(title, description, "bool_yes_no", query, (0, "red"), (1, "green"))


def words_for(values: dict[int, tuple[str, str]]) -> model.ValueMap:
    """Build a mapping that shows each of these values as a text, in a colour."""
    results = {
        str(value): model.ValueMappingResult(text, colour)
        for value, (text, colour) in values.items()
    }
    return model.ValueMap(results)


def interval_table(title: str, description: str, query: str, *, descending: bool) -> table.Panel:
    """Build a table with a row for each sketch and key, sorted by sketch and then by estimate.

    The query's label `field` must say whether a value is the estimate, the low or the high.
    """
    columns = ["sketch", "key", "estimate", "low", "high"]
    places = {name: place for place, name in enumerate(columns)}
    steps: list[tuple[str, dict[str, object]]] = [
        ("labelsToFields", {"valueLabel": "field"}),
        ("merge", {}),
        ("organize", {"excludeByName": {"Time": True}, "indexByName": places}),
        # A step sorts by one column, and keeps the order of equal rows.
        ("sortBy", {"sort": [{"field": "estimate", "desc": descending}]}),
        ("sortBy", {"sort": [{"field": "sketch"}]}),
    ]
    panel = _labelled(table.Panel(), title, description, "locale").span(12).height(12)
    panel.decimals(18)  # with this unit it is a maximum, which would otherwise be 3
    panel.with_target(_target("A", Line(query, "{{sketch}}: {{key}}, {{field}}")).instant())
    for name, settings in steps:
        panel.with_transformation(model.DataTransformerConfig(name, options=settings))
    for name in ("sketch", "key"):
        panel.override_by_name(name, _AS_TEXT)
    return panel


def _labelled(panel: _Kind, title: str, description: str, unit: str) -> _Kind:
    return panel.title(title).description(description).unit(unit).datasource(DATA_SOURCE)


def _target(name: str, line: Line) -> prometheus.Dataquery:
    target = prometheus.Dataquery().ref_id(name).datasource(DATA_SOURCE)
    return target.expr(line.query).legend_format(line.legend)
