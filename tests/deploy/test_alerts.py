"""The alert rules, by promtool, and their pages in the manual."""

import re

import pytest
import yaml

from tests.support import ROOT
from tests.support.manual import blocks, section
from tests.support.prometheus import FILES, promtool


def rules_in(name):
    (group,) = yaml.safe_load((FILES / name).read_text())["groups"]
    return group["rules"]


STANDARD_RULES = rules_in("alerts.yml")
RULES = STANDARD_RULES + rules_in("threshold-alerts.yml")
CASES = sorted(FILES.glob("tests/*.yml"))
NAMES = [rule["alert"] for rule in RULES]


def test_promtool_accepts_the_configuration_and_its_rules():
    status, said = promtool("check", "config", "--lint-fatal", FILES / "prometheus.yml")
    assert status == 0, said
    assert re.findall(r"(\d+) rules found", said) == [str(len(STANDARD_RULES))]  # not the example


@pytest.mark.slow
def test_the_alerts_fire_and_stay_quiet_as_their_cases_say():
    status, said = promtool("test", "rules", *CASES)
    assert status == 0, said


def test_every_alert_has_a_firing_case_and_a_quiet_one():
    cases = (case for file in CASES for case in yaml.safe_load(file.read_text())["tests"])
    checks = (check for case in cases for check in case["alert_rule_test"])
    seen = {(check["alertname"], bool(check["exp_alerts"])) for check in checks}
    assert seen == {(name, firing) for name in NAMES for firing in (True, False)}


def test_every_alert_points_at_its_own_entry_in_the_runbook():
    runbook = section("docs/monitoring.md", "Runbook")
    assert re.findall(r"^### (Ksketch\w+)", runbook, re.MULTILINE) == NAMES
    for rule in RULES:
        assert rule["annotations"]["runbook"] == f"docs/monitoring.md#{rule['alert'].lower()}"


def test_the_manuals_table_has_each_alerts_wait_and_severity():
    page = (ROOT / "docs/monitoring.md").read_text()
    rows = re.findall(r"^\| \[`(Ksketch\w+)`.*\| (\w+) \| (\w+) \|$", page, re.MULTILINE)
    wanted = [(r["alert"], r.get("for", "0m"), r["labels"]["severity"]) for r in STANDARD_RULES]
    assert rows == wanted


def test_the_runbooks_own_rule_is_valid(tmp_path):
    (rule,) = blocks("docs/monitoring.md", "yaml")
    groups = [{"name": "own", "rules": yaml.safe_load(rule)}]
    (tmp_path / "own.yml").write_text(yaml.safe_dump({"groups": groups}))
    status, said = promtool("check", "rules", tmp_path / "own.yml")
    assert status == 0, said


def test_the_manuals_job_for_kubernetes_is_valid(tmp_path):
    (config,) = blocks("docs/deployment.md", "yaml")
    (tmp_path / "prometheus.yml").write_text(config)
    status, said = promtool("check", "config", tmp_path / "prometheus.yml")
    assert status == 0, said
