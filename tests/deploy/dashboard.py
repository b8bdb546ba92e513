"""The committed dashboard, with its queries sent to Prometheus as Grafana would send them."""

import json
import math
import re
import time

from tests.support import ROOT

FILE = ROOT / "deploy" / "grafana" / "ksketch.json"
BOARD = json.loads(FILE.read_text())
PANELS = [panel for panel in BOARD["panels"] if panel["type"] != "row"]
VARIABLES = {variable["name"]: variable for variable in BOARD["templating"]["list"]}
_DEFAULTS = {name: variable.get("allValue") for name, variable in VARIABLES.items()}


def targets_of(title):
    (panel,) = (panel for panel in PANELS if panel["title"] == title)
    return panel["targets"]


def filled(query, **chosen):
    values = _DEFAULTS | {"job": "ksketch", "__rate_interval": "10s"} | chosen
    return re.sub(r"\$(\w+)", lambda match: values[match[1]], query)


class Viewer:
    """It shows the time from its making to `until`. A variable not chosen is at its default."""

    def __init__(self, prometheus):
        self._prometheus, self._start = prometheus, time.time()
        self.until = self._start

    def options(self, name, **chosen):
        series, label = re.fullmatch(
            r"label_values\((.*), (\w+)\)", VARIABLES[name]["query"]
        ).groups()
        match = {"match[]": filled(series, **chosen)}
        return self._prometheus.get(f"label/{label}/values", **match)

    def lines(self, target, **chosen):
        """By legend, the values by time. Grafana draws no NaN."""
        query, end = filled(target["expr"], **chosen), self.until
        if target["instant"]:
            found = [(labels, {end: value}) for labels, value in self._prometheus.ask(query, end)]
        else:
            found = self._prometheus.between(query, end - int(end - self._start), end)
        lines = {}
        for labels, values in found:
            legend = re.sub(r"\{(\{\w+\})\}", r"\1", target["legendFormat"]).format(**labels)
            assert legend not in lines, f"two lines are both called {legend}"
            lines[legend] = {at: value for at, value in values.items() if math.isfinite(value)}
        return {legend: values for legend, values in lines.items() if values}

    def table(self, title, at=None):
        """By sketch and key, the row's values by column. They come from one query."""
        (target,) = targets_of(title)
        rows = {}
        for labels, value in self._prometheus.ask(filled(target["expr"]), at or self.until):
            row = rows.setdefault(labels["sketch"], {}).setdefault(labels["key"], {})
            row[labels["field"]] = value
        return rows

    def chart(self, title, **chosen):
        return {k: v for each in targets_of(title) for k, v in self.lines(each, **chosen).items()}

    def latest(self, title, **chosen):
        return {name: line[max(line)] for name, line in self.chart(title, **chosen).items()}
