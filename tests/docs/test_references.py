"""The manual's reference tables list exactly the names that the code has."""

import ast
import inspect
import re
from contextlib import ExitStack
from typing import get_args
from unittest.mock import Mock

import msgspec
import pytest

import ksketch
import sketch_core
from ksketch.decoding.rows import _NULL_REASONS
from ksketch.expressions.operators import FUNCTIONS
from ksketch.http.query_route import QueryRoute
from ksketch.kafka import internal_topics
from ksketch.plugin.runner import register_plugin_metrics
from ksketch.query.client_methods import QueryMethods
from ksketch.query.protocol import OPS, Request
from ksketch.settings.model import BAD_RECORD_POLICIES, DeploymentNames
from ksketch.settings.record_format import CHANGE_FORMATS, FORMATS
from ksketch.settings.time_format import _DIRECTIVES, _SYNONYMS
from sketch_core import RangeSketch, Sketch
from sketch_core.estimation.estimators import ESTIMATORS
from sketch_core.worker_api import GapCause
from tests.support import ROOT
from tests.support.manual import PAGES, names, prose, quoted, read, rows, section, without_blocks
from tests.support.rig import Rig, messages, sketch_settings

EXPRESSIONS = "docs/expressions.md"
QUERIES = "docs/queries.md"
PYTHON = "docs/python.md"
ARGUMENTS = {
    "point": {"keys": [7]},
    "range": {"ranges": [[0, 9]]},
    "movers": {"since": 60_000, "until": 120_000},
    "quantile": {"q": [0.5]},
    "inner_product": {"with": "default"},
    "info": {"error": 1},
}


@pytest.fixture(scope="module")
def calls():
    files = [*ROOT.glob("consumer/**/*.py"), *ROOT.glob("sketch_core/**/*.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text())))
    return [node for node in nodes if isinstance(node, ast.Call)]


@pytest.fixture
def rig(tmp_path):
    """A worker whose sketch has every optional part."""
    parts = {"key_type": "int", "range": (0, 99), "window": 60_000}
    sketch = sketch_settings(**parts, watch_keys=(7,), watch_ranges=("0:9",))
    return Rig(tmp_path, sketches={"default": sketch}).assign(0).ingest(messages([(7, 5, 60_000)]))


def literals(calls, function, place):
    """The texts that the code passes to this function at this place."""
    ours = (call for call in calls if getattr(call.func, "id", None) == function)
    passed = (node for call in ours for node in call.args[place : place + 1])
    return {node.value for node in passed if isinstance(node, ast.Constant)}


def test_metrics(rig):
    with ExitStack() as stack:
        register_plugin_metrics(rig.registry, lambda: True, None, stack)
    QueryRoute(Mock(), Mock(), rig.registry)
    families = rig.registry.collect()
    exported = {family.name + "_total" * (family.type == "counter") for family in families}
    assert names("docs/monitoring.md", "metric") | {"ksketch_plugin_up"} == exported
    anywhere = set(re.findall(r"\bksketch_[a-z_]+", "".join(map(read, PAGES))))
    assert {re.sub("_(bucket|count|sum)$", "", name) for name in anywhere} <= exported


@pytest.mark.parametrize(
    ("page", "heading", "in_the_code"),
    [
        ("docs/formats.md", "format", FORMATS),
        ("docs/formats.md", "policy", BAD_RECORD_POLICIES),
        ("docs/change-events.md", "`--format`", CHANGE_FORMATS),
        ("docs/accuracy.md", "estimator", set(ESTIMATORS) - {"auto"}),
        ("docs/operations.md", "cause", get_args(GapCause)),
        (QUERIES, "op", OPS),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_choices(page, heading, in_the_code):
    assert names(page, heading) == set(in_the_code)


def test_reasons_for_a_bad_record(calls):
    raised = literals(calls, "BadRecordError", 0) | literals(calls, "InputError", 1)
    raised |= literals(calls, "SkipReason", 0) - {"tombstone", "filtered"}  # those two are not bad
    raised |= literals(calls, "Failure", 0) | set(_NULL_REASONS.values())
    raised |= {"bad_avro", "bad_protobuf"}  # the registry's reader adds the format's name
    of_schemas = names("docs/formats.md", "reason with Schema Registry")
    assert names("docs/formats.md", "reason") | of_schemas == raised


def test_the_functions_of_expressions():
    assert {call.partition("(")[0] for call in names(EXPRESSIONS, "function")} == set(FUNCTIONS)


def test_the_directives_of_a_time_format():
    directives = {*(f"%{letter}" for letter in _DIRECTIVES), *_SYNONYMS}
    assert names("docs/windows.md", "directive") == {each for each in directives if len(each) == 2}


def test_the_stored_decoding_settings_and_their_order():
    fields = {"minus_field": "old", "where": ("a=1",), "key_field": "kafka:key"}
    expressions = {"key": ("(a, b)",), "delta": ("-a",), "filter": ("a",), "each": ("a",)}
    sketches = [
        sketch_settings(format="json", key_format="int64", round=True, **fields),
        sketch_settings(format="csv", columns=("a", "b"), delimiter=";", **expressions),
        sketch_settings(format="regex", pattern="(?P<key>.)", count=True, group="key"),
        sketch_settings(format="protobuf", descriptor_set=ROOT, message="Order"),
    ]
    table = rows("docs/snapshot-format.md", "entry of `decoding`")
    shown = [name for row in table for name in quoted(row[0])]
    assert set(shown) == {name for sketch in sketches for name in sketch.decoding}
    for sketch in sketches:
        assert list(sketch.decoding) == sorted(sketch.decoding, key=shown.index)


def test_the_safe_connector_has_the_properties_that_are_explained():
    recipe = (ROOT / "config/debezium-postgres.properties").read_text().splitlines()
    assert names("docs/change-events.md", "property") <= set(recipe)


def test_error_codes(calls):
    assert names(QUERIES, "code") == literals(calls, "QueryError", 0)


def test_the_fields_that_every_request_may_have():
    assert names(QUERIES, "optional field") | {"op"} == {"id", *Request.__struct_encode_fields__}
    shown = {row[0].strip("`"): row[1].strip("`") for row in rows(QUERIES, "optional field")}
    for field in msgspec.structs.fields(Request):
        if field.name != "op" and field.default is not None:
            assert msgspec.convert(shown[field.name], field.type, strict=False) == field.default


@pytest.mark.parametrize("row", rows(QUERIES, "op"), ids=lambda row: quoted(row[0])[0])
def test_an_ops_arguments_and_their_defaults(row):
    (op,), parts = quoted(row[0]), row[2].split("; ")
    shown = {quoted(part)[0]: part for part in parts if quoted(part)}
    fields = {field.encode_name: field for field in msgspec.structs.fields(OPS[op])}
    assert shown.keys() == fields.keys() - set(Request.__struct_encode_fields__)
    for name, part in shown.items():
        if not fields[name].required and (default := fields[name].default) not in (None, False):
            assert f"(default {default})" in part or f"`{default}` (the default)" in part


def test_the_fields_of_replies_and_results(rig, tmp_path_factory):
    replies = {op: rig.query(op=op, **ARGUMENTS.get(op, {})) for op in OPS.keys() - {"checkpoint"}}
    grouped = Rig(tmp_path_factory.mktemp("groups"), format="json", group="g").assign(0)
    grouped.ingest(messages([(None, '{"g": "a", "key": "b", "delta": 1}')]))
    addresses = Rig(tmp_path_factory.mktemp("addresses"), key_type="ipv4").assign(0)
    addresses.ingest(messages([("10.0.0.1", 1)]))
    replies["groups"] = grouped.query(op="groups")
    replies["top of a group"] = grouped.query(op="top", group="a", above=0)
    replies["top subnets"] = addresses.query(op="top", prefix=8, below=0)
    assert set(replies["info"]["results"][0]) == names(QUERIES, "fields of `info`")
    in_the_example = {"id", "ok", "sketch", "estimator", "results"}
    only_after_faults = {"missing", "gaps", "note"}
    sent = set().union(*replies.values()) | only_after_faults
    assert sent == names(QUERIES, "field", "meaning") | in_the_example
    for named, _, _, result in rows(QUERIES, "op"):
        if result.startswith("`"):
            assert set(quoted(result)) == set(replies[quoted(named)[0]]["results"][0])


def test_the_topics_that_workers_create():
    cluster = Mock(**{"exists.return_value": False, "topic_config.return_value": {}})
    internal_topics.prepare_control_and_reply_topics(cluster, DeploymentNames("NAME"))
    internal_topics.prepare_state_topic(cluster, "NAME.state")
    internal_topics.prepare_dead_letter_topic(cluster, "NAME.dead-letters")
    shown = {
        topic: (int(partitions), dict(pair.split("=") for pair in quoted(settings)))
        for named, partitions, settings in rows("docs/operations.md", "topic", "partitions")
        for topic in quoted(named)
    }
    assert shown == {call.args[0]: call.args[1:] for call in cluster.create.call_args_list}


@pytest.mark.parametrize("package", [ksketch, sketch_core], ids=lambda package: package.__name__)
def test_public_names(package):
    shown = {row[0]: set(quoted(row[1])) for row in rows(PYTHON, "package")}
    assert shown[f"`{package.__name__}`"] == set(package.__all__)


def test_the_sketches_parameters_methods_and_errors():
    kinds = Sketch, RangeSketch
    parameters = {name for kind in kinds for name in inspect.signature(kind).parameters}
    assert names(PYTHON, "parameter") == parameters
    calls = (call for call in names(PYTHON, "call") if not call.startswith("a "))
    shown = {re.match(r"(?:\w+\.)?(\w+)", call)[1] for call in calls}
    public = {name for kind in kinds for name in dir(kind) if not name.startswith("_")}
    assert shown == public - (parameters - shown)  # a parameter can be read back by its name
    errors = {error.__name__ for error in sketch_core.SketchError.__subclasses__()}
    assert names(PYTHON, "error") == errors


@pytest.mark.parametrize(("page", "name"), [(PYTHON, "Client"), (PYTHON, "Emitter")])
def test_signatures(page, name):
    (shown,) = (text for text in quoted(prose(page)) if text.startswith(f"{name}("))
    documented = eval(f"lambda {shown.removeprefix(name)[1:-1]}: None")

    def outline(function):
        each = inspect.signature(function).parameters.values()
        return [(parameter.name, parameter.kind, parameter.default) for parameter in each]

    assert outline(documented) == outline(getattr(ksketch, name))


def test_the_methods_of_a_client():
    shown = set(re.findall(r"`([a-z_]+)\(", without_blocks(section(PYTHON, "The client"))))
    assert shown == {"close", *(name for name in vars(QueryMethods) if not name.startswith("_"))}


def test_the_arguments_of_attach():
    parameters = inspect.signature(ksketch.attach).parameters.keys() - {"settings"}
    assert names(PYTHON, "argument") == parameters | {"listen", "http_queries"}  # settings
