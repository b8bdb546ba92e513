"""The dashboard's conventions, and its queries across a move, with no worker."""

import re
import subprocess
import sys

import pytest
import yaml

from tests.support import ROOT
from tests.support.prometheus import promtool

from .dashboard import BOARD, FILE, PANELS, VARIABLES, filled, targets_of

PROVISIONING = FILE.parent / "provisioning"


def test_the_committed_file_is_what_the_generator_prints():
    printed = subprocess.check_output([sys.executable, "-m", "scripts.dashboard"], cwd=ROOT)
    assert printed == FILE.read_bytes(), "run `make dashboard`"


def test_accuracy_comes_first_under_a_fixed_uid():
    rows = [panel["title"] for panel in BOARD["panels"] if panel["type"] == "row"]
    assert rows[:4] == ["Accuracy", "Flow", "State", "Queries"]
    assert BOARD["uid"] == "ksketch"


def test_panels_have_their_own_ids_and_fill_the_grid_once():
    ids = [panel["id"] for panel in BOARD["panels"]]
    assert len(set(ids)) == len(ids)
    cells = [
        (y, x)
        for place in (panel["gridPos"] for panel in BOARD["panels"])
        for y in range(place["y"], place["y"] + place["h"])
        for x in range(place["x"], place["x"] + place["w"])
    ]
    assert sorted(cells) == [(y, x) for y in range(max(cells)[0] + 1) for x in range(24)]


@pytest.mark.parametrize("panel", PANELS, ids=lambda panel: panel["title"])
def test_a_panel_is_explained_and_follows_the_variables(panel):
    assert panel["description"]
    assert panel["fieldConfig"]["defaults"]["unit"]
    for part in panel, *panel["targets"]:
        assert part["datasource"] == {"type": "prometheus", "uid": "${datasource}"}
    for query in (target["expr"] for target in panel["targets"]):
        assert set(re.findall(r"\$(\w+)", query)) <= {*VARIABLES, "__rate_interval"}
        assert set(re.findall(r"\[(.*?)\]", query)) <= {"$__rate_interval"}
        selectors = re.findall(r"\b(?:ksketch_\w+|up)\b(\{.*?\})?", query)
        assert selectors
        assert all('job="$job"' in selector for selector in selectors)


SHARD = 'sketch="s",topic="t",partition="0"'
# At 10 s a sample. Worker a reads 100 records a second, hands over at 60 s, and is not scraped
# again, so its last samples linger. Worker b takes over, and the key's total falls.
A_MOVE = {
    ("records_total", "a", SHARD): "5000+1000x6",
    ("records_total", "b", SHARD): "_x6 0+1000x6",
    ("lag_records", "a", SHARD): "40x6",
    ("lag_records", "b", SHARD): "_x6 40x6",
    ("view_updates", "a", 'sketch="s"'): "5000+1000x6",
    ("view_updates", "b", 'sketch="s"'): "4000+1000x5 11000+1000x6",
    ("watched_key_estimate", "a", 'sketch="s",key="k"'): "-50-10x6",
    ("watched_key_estimate", "b", 'sketch="s",key="k"'): "-40-10x5 -110-10x6",
}


@pytest.mark.parametrize(
    ("title", "labels", "by_second"),
    [
        ("Records read", 'sketch="s"', {40: 100, 120: 100}),
        ("Lag", 'sketch="s"', {40: 40, 80: 40}),
        ("Updates counted", 'sketch="s"', {40: 9000, 80: 13000}),
        ("Watched keys", 'sketch="s",key="k"', {40: -90, 80: -130}),
    ],
)
def test_a_panel_is_right_on_both_sides_of_a_move(tmp_path, title, labels, by_second):
    check_panel(tmp_path, title, A_MOVE, labels, by_second)


WELL = {
    ("checkpoints_total", "a", 'sketch="s"'): "0+1x12",
    ("checkpoint_interval_seconds", "a", ""): "10x12",
    ("view_age_seconds", "a", 'sketch="s"'): "9x12",
    ("lag_records", "a", SHARD): "40x12",
    ("records_total", "a", SHARD): "0+1000x12",
    ("plugin_up", "a", ""): "1x12",
}


@pytest.mark.parametrize(
    ("series", "values"),
    [
        (("records_total", "a", SHARD), "0+1000x5 5000x6"),
        (("view_age_seconds", "a", 'sketch="s"'), "9x5 81x6"),
        (("plugin_up", "a", ""), "1x5 0x6"),
    ],
    ids=["a stuck partition", "an overdue snapshot", "a stopped plugin"],
)
def test_the_first_line_shows_that_counting_has_stopped(tmp_path, series, values):
    check_panel(tmp_path, "Still counting", WELL | {series: values}, 'sketch="s"', {50: 1, 120: 0})


def check_panel(folder, title, series, labels, by_second):
    query = filled(targets_of(title)[0]["expr"], __rate_interval="40s")
    case = {
        "interval": "10s",
        "input_series": [
            {"series": f'ksketch_{name}{{job="ksketch",instance="{worker}",{more}}}', "values": v}
            for (name, worker, more), v in series.items()
        ],
        "promql_expr_test": [
            {
                "expr": query,
                "eval_time": f"{second}s",
                "exp_samples": [{"labels": f"{{{labels}}}", "value": value}],
            }
            for second, value in by_second.items()
        ],
    }
    (folder / "case.yml").write_text(
        yaml.safe_dump({"evaluation_interval": "10s", "tests": [case]})
    )
    status, said = promtool("test", "rules", folder / "case.yml")
    assert status == 0, said


def test_grafana_is_told_the_scrape_interval_that_prometheus_has():
    (source,) = yaml.safe_load((PROVISIONING / "datasources/ksketch.yml").read_text())[
        "datasources"
    ]
    scraping = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    assert source["jsonData"]["timeInterval"] == scraping["global"]["scrape_interval"]
    assert source["type"] == VARIABLES["datasource"]["query"]
