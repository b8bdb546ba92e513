"""`--group` from the flags to the store: the keys that it gives, its settings, and a restart."""

import json

import pytest

from ksketch.errors import SettingsError, StateError
from ksketch.settings.load import load_settings
from ksketch.settings.memory import estimate_memory
from ksketch.worker.startup_checks import check_memory
from tests.support.decoded import case, rejection, settings_of, totals
from tests.support.groups import Workers, keys_of, top_in
from tests.support.rig import Rig, messages

JSON = "--format json --count"
GROUPED = {"format": "json", "group": "tenant"}


def records(*rows):
    return messages((None, json.dumps({"tenant": t, "key": k, "delta": d})) for t, k, d in rows)


def test_the_key_becomes_the_pair_of_its_group_and_itself():
    expected = totals(case("requests.jsonl"), f"{JSON} --key '(tenant, path)'")
    assert expected["t1", "/a"] == expected["t2", "/c"] == 2
    assert totals(case("requests.jsonl"), f"{JSON} --group tenant --key path") == expected
    assert totals(case("requests.jsonl"), f"{JSON} --group tenant --key-field path") == expected


@pytest.mark.parametrize(
    ("record", "flags", "expected"),
    [
        (("k", "-3", [("t", b"x")]), "--group 'kafka.headers[\"t\"]'", {("x", "k"): -3}),
        (("k", b"\0\0\0\7"), "--format int32 --group kafka.partition", {("0", "k"): 7}),
        (("k", {"g": 7}), f"{JSON} --group g --key-field kafka:key", {("7", "k"): 1}),
        ({"g": "x", "a": 1, "b": 2}, f"{JSON} --group g --key '(a, b)'", {("x", "1", "2"): 1}),
        ({"g": "x", "a": 1}, f"{JSON} --group g --key a --key g", {("x", "1"): 1, ("x", "x"): 1}),
        ({"l": [{"g": "x"}], "key": 1}, f"{JSON} --each l --group item.g", {("x", "1"): 1}),
        ({"key": "k", "g": ""}, f"{JSON} --group \"g or 'none'\"", {("none", "k"): 1}),
        ("x,k,4", "--format csv --columns g,key,delta --group g", {("x", "k"): 4}),
    ],
)
def test_a_group_goes_with_any_format_and_any_other_expression(record, flags, expected):
    assert totals([record], flags) == expected


@pytest.mark.parametrize("group", [None, 1.5, [1]])
def test_a_record_with_no_usable_group_is_rejected_and_the_message_names_the_flag(group):
    assert "--group" in rejection({"tenant": group, "key": "k"}, f"{JSON} --group tenant")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--group billing", "no field 'billing'.*the consumer group is --name"),
        (f"{JSON} --group my-consumers", "the consumer group is --name"),
        (f"{JSON} --group 'a b'", "the consumer group is --name"),
        (f"{JSON} --group ''", "--group"),
        (f"{JSON} --group '(a, b)'", "--group takes one value"),
        (f"{JSON} --group a --key-type int", "leave out --key-type"),
        ("--format packed --group kafka.topic", "takes no expressions"),
        ("--max-groups 5", "max_groups has no effect without groups; add --group"),
        (f"{JSON} --group a --max-groups 10001", "max_groups must be .* from 1 to 10000"),
        (f"{JSON} --group a --group-candidates 0", "group_candidates must be .* from 1 to 1000"),
    ],
)
def test_a_wrong_setting_is_refused_with_the_remedy(flags, message):
    with pytest.raises(SettingsError, match=message):
        settings_of(flags)


def test_a_restart_keeps_the_groups_and_can_change_their_limits(tmp_path):
    rig = Rig(tmp_path, **GROUPED).assign(0)
    rig.ingest(records(("a", "x", 5), ("a", "y", 7), ("b", "x", -1))).checkpoint()
    restarted = Rig(tmp_path, **GROUPED, max_groups=1).assign(0).counted().sketch_pair
    assert keys_of(top_in(restarted, "a", 5)) == ["y", "x"]
    assert restarted.group_status(b"b") == "untracked"


@pytest.mark.parametrize("change", [{"group": "key"}, {"group": None}])
def test_a_restart_with_other_groups_is_refused(tmp_path, change):
    Rig(tmp_path, **GROUPED).assign(0).ingest(records(("a", "x", 5))).checkpoint()
    with pytest.raises(StateError, match="was counted with --group tenant, and the settings now"):
        Rig(tmp_path, **GROUPED | change)


def test_groups_that_may_not_fit_in_memory_name_the_flag_that_limits_them():
    flags = {"bootstrap_server": "127.0.0.1:1", "topics": ("t",), "max_memory": "1GB"}
    with pytest.raises(SettingsError, match="lower --max-groups"):
        check_memory(load_settings(None, flags | GROUPED | {"window": "1m"}))
    check_memory(load_settings(None, flags | GROUPED | {"window": "1m", "max_groups": 200}))


def test_the_memory_estimate_covers_groups_that_are_full():
    flags = f"{JSON} --key '(a, b)' --candidates 0 --audit-size 0"
    grouped = settings_of(f"{flags} --group g --max-groups 300")
    workers = Workers(1, grouped.new_sketch_pair())
    most = 0
    for start in range(0, 500, 50):
        keys = range(start, start + 50)
        workers.add(0, [(f"tenant-{g}", f"/path/{k}", k - 250) for g in range(300) for k in keys])
        most = max(most, workers.shards[0].live().all_time.groups.used_bytes)
    estimate = estimate_memory(grouped).keys - estimate_memory(settings_of(flags)).keys
    assert estimate / 4 < most <= estimate
