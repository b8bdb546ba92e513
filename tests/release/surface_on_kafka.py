"""Observes the parts of the public surface that need a broker, as facts."""

import json
import os
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import msgpack
from confluent_kafka import Consumer
from prometheus_client import CollectorRegistry

import ksketch
from tests.support.apache_kafka import free_ports
from tests.support.commands import in_process
from tests.support.waiting import wait_until

from . import facts
from .running import Worker, get, new_name, read, send, topics
from .surface import install_format

PARTS = ["control", "metrics", "http", "logs", "dead-letters", "deployment", "plugin"]

_TOPIC = "release-surface"
_START = 1_767_225_600_000
_SPAN = {"since": _START, "until": _START + 60_000}
_CONFIG = f"""\
[sketch.default]
topics = ["{_TOPIC}"]
on_bad_record = "dead-letter"
key_type = "int"
range = "0:999"
epsilon = 0.05
range_epsilon = 0.1
window = "1m"
watch_keys = [7]
watch_ranges = ["0:9"]

[sketch.words]
topics = ["{_TOPIC}"]
format = "words"
epsilon = 0.05
"""
# A user's format. Its thread fails, so that the worker logs a traceback.
_WORDS = """\
import threading

def words(record):
    threading.Thread(target=int, args=["no number"]).start()
    return [(record.value, 1)]
"""
_RECORDS = [
    *({"key": str(key), "value": str(key + 1)} for key in range(12)),
    {"key": "7", "value": None},
    {"key": "7", "value": "many", "headers": [("trace", b"abc")]},
]
_OPS = {
    "point": {"keys": [7]},
    "range": {"ranges": [[0, 9]]},
    "top": {"k": 2, "order": "smallest"},
    "movers": {"k": 2, "order": "absolute", **_SPAN},
    "quantile": {"q": [0.5]},
    "inner_product": {"with": "default"},
    "info": {"error": 5},
    "checkpoint": {},
}
_OPTIONS = [
    {"sketch": "default"},
    *({"estimator": estimator} for estimator in ["auto", "dual", "median", "min"]),
    {"confidence": 0.9},
    {"fresh": True},
    {"at_least": {_TOPIC: {"0": 1}}},
    {"timeout_seconds": 20},
    {"last": "5m"},
    _SPAN,
]
_UNREACHED = {"op": "info", "at_least": {_TOPIC: {"0": 1_000_000}}}
_WRONG = {
    "an unknown op": {"op": "pont"},
    "an unknown field": {"op": "info", "colour": "red"},
    "10,001 keys": {"op": "point", "keys": [1] * 10_001},
    "a range of text keys": {"op": "range", "sketch": "words", "ranges": [[0, 9]]},
    "an offset that is not reached in time": _UNREACHED | {"timeout_seconds": 0.05},
}
_MOST_WAITING = 256
# Not dir(Consumer), which differs between versions of confluent-kafka.
_CONSUMER_METHODS = [
    *("assign", "assignment", "incremental_assign", "incremental_unassign", "unassign"),
    *("commit", "committed", "position", "seek", "store_offsets", "pause", "resume"),
    *("consumer_group_metadata", "get_watermark_offsets", "list_topics", "memberid"),
    *("offsets_for_times", "set_sasl_credentials", "unsubscribe"),
]
_LABELS_OF_FIXED_VALUES = {"cause", "change", "estimator", "op", "outcome", "reason"}


def observe(kafka, folder):
    """The facts of each of `PARTS`."""
    config = folder / "surface.toml"
    config.write_text(_CONFIG)
    (folder / "user_format.py").write_text(_WORDS)
    install_format(folder, "words", "user_format:words")
    paths = [str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]
    variables = {"PYTHONPATH": os.pathsep.join(paths)}
    parts = {}
    with topics(kafka, {_TOPIC: 1}), ExitStack() as stack:
        send(kafka, [{"topic": _TOPIC, "timestamp": _START} | record for record in _RECORDS])

        def start(*flags):
            return stack.enter_context(Worker(kafka, folder, new_name(), flags, variables))

        worker = start("--config", config)
        failing = start("-t", _TOPIC, "--on-bad-record", "fail", "--epsilon", 0.05)
        wrong = start("-t", _TOPIC, "--epsilon", 7)
        with worker.client() as client:
            client.checkpoint(fresh=True)
        parts["deployment"] = set(_commands(kafka, folder, worker.name))
        parts["control"] = set(_control(kafka, worker.name))
        parts["metrics"] = set(_metrics(worker))
        parts["http"] = set(_routes(worker.url))
        parts["dead-letters"] = set(_dead_letters(kafka, worker.name))
        parts["deployment"] |= set(_deployment(kafka, worker, failing, wrong))
        parts["logs"] = set(_logs([worker, failing, wrong]))
        parts["plugin"] = set(_plugin(kafka, folder))
    return parts


def _control(kafka, name):
    """What the control topic takes, and what comes back on the replies topic."""
    requests = {f"op {op}": {"op": op, **fields} for op, fields in _OPS.items()}
    for options in _OPTIONS:
        requests[f"point with {json.dumps(options)}"] = {"op": "point", "keys": [7], **options}
    requests["point of a key in hex"] = {"op": "point", "sketch": "words", "keys": [{"hex": "ff"}]}
    requests |= _WRONG
    records = [_request(name, title, request) for title, request in requests.items()]
    packed = msgpack.packb({"id": "op info in msgpack", "op": "info"})
    records.append({"topic": f"{name}.control", "value": packed})
    records.append({"topic": f"{name}.control", "key": "no id", "value": '{"op": "checkpoint"}'})
    replies = _exchange(kafka, name, records)

    # The broker stamps each request with the time now, unless it is told not to.
    kafka.configure(f"{name}.control", {"message.timestamp.type": "CreateTime"})
    old = _request(name, "an old request", {"op": "info"}) | {"timestamp": 1_000_000}
    waiting = _request(name, "waiting", _UNREACHED | {"timeout_seconds": 600})
    beyond = _request(name, "one request too many", _UNREACHED)
    replies |= _exchange(kafka, name, [old, *[waiting] * _MOST_WAITING, beyond], count=2)

    for title, value in replies.items():
        reply = msgpack.unpackb(value) if "msgpack" in title else json.loads(value)
        yield f"{title} gives {'ok' if reply['ok'] else reply['error']['code']}"
        if not reply["ok"]:
            yield from facts.of_fields("an error: $", reply)
        elif not title.startswith("point with") or "since" in title:
            yield from facts.of_fields(f"{title}: $", reply)


def _request(name, title, request):
    return {"topic": f"{name}.control", "value": json.dumps({"id": title, **request})}


def _exchange(kafka, name, records, count=None):
    """The next `count` replies, or one for each record, by their keys."""
    earlier = len(read(kafka, f"{name}.replies"))
    send(kafka, records)
    messages = read(kafka, f"{name}.replies", count=earlier + (count or len(records)))
    return {message.key().decode(): message.value() for message in messages[earlier:]}


def _metrics(worker):
    def has_measured_the_view():
        return any(family.name.startswith("ksketch_view") for family in worker.metrics())

    wait_until(has_measured_the_view, "the worker exports the merged view")
    return _of_families(worker.metrics())


def _of_families(families):
    for family in families:
        for sample in family.samples:
            if not sample.name.startswith("ksketch_") or sample.name.endswith("_created"):
                continue
            yield f"{sample.name} is of type {family.type}"
            for label, value in sample.labels.items():
                yield f"{sample.name} has the label {label}"
                if label in _LABELS_OF_FIXED_VALUES:
                    yield f"{sample.name} has a series with {label}={value}"


def _routes(url):
    for path in "/metrics", "/livez", "/readyz", "/no-such-path":
        status, content_type, _ = get(url + path)
        yield f"GET {path} gives {status}, as {content_type}"


def _dead_letters(kafka, name):
    (letter,) = read(kafka, f"{name}.dead-letters")
    yield f"NAME.dead-letters has the key {letter.key()!r} and the value {letter.value()!r}"
    for header, value in letter.headers():
        yield f"header {header} is there"
        if header != "ksketch.message":
            yield f"header {header} is {value.decode()}"


def _commands(kafka, folder, name):
    """The commands that need a broker."""
    where = ["-b", kafka.address, "--name", name]
    saved = in_process("query", *where, "checkpoint", "-J")
    yield from facts.of_fields("query checkpoint -J: $", json.loads(saved.stdout))
    in_process("export", *where, "--fresh", "-o", folder / "surface.ksketch")
    yield "export --fresh exits with 0"
    check = ["config", "check", "-b", kafka.address, "--name", new_name(), "--connect", "-J"]
    report = json.loads(in_process(*check, "-t", _TOPIC).stdout)
    yield from facts.of_fields("config check --connect -J: $.cluster", report.get("cluster"))


def _deployment(kafka, worker, failing, wrong):
    """Its topics and groups, and how its workers end."""
    name = worker.name
    for topic in kafka.admin.list_topics(timeout=30).topics:
        if topic.startswith(f"{name}."):
            policy = kafka.config(topic)["cleanup.policy"]
            yield f"topic {topic.replace(name, 'NAME')} has cleanup.policy={policy}"
    for group in kafka.admin.list_consumer_groups().result(30).valid:
        if group.group_id in {name, f"{name}.control"}:
            yield f"group {group.group_id.replace(name, 'NAME')} exists"
    yield f"run exits with {worker.stop()} after SIGTERM"
    yield f"run exits with {failing.process.wait(60)} on a bad record, under --on-bad-record fail"
    yield f"run exits with {wrong.process.wait(60)} on a wrong setting"


def _logs(workers):
    lines = [line for worker in workers for line in worker.logs()]
    for field in ["time", "level", "logger", "message"]:
        if all(field in line for line in lines):
            yield f"every line has {field}"
    for line in lines:
        yield from facts.of_fields("$", line)
        if line.get("logger") == "ksketch":
            yield f"the logger ksketch logs at the level {line.get('level')}"
        if "exit_code" in line:
            yield f"a last line has exit_code {line['exit_code']}"


def _plugin(kafka, folder):
    """What `attach` returns, and the keywords that it takes. Some cannot be given together."""
    properties = folder / "plugin.properties"
    properties.write_text("client.id=from-a-file\n")
    file = folder / "plugin.toml"
    file.write_text(f'[sketch.default]\ntopics = ["{_TOPIC}"]\nepsilon = 0.05\n')
    registry = CollectorRegistry()
    listen = f"127.0.0.1:{free_ports(1)[0]}"
    most = {
        "accept_gaps": True,
        "audit_size": 8,
        "candidates": 4,
        "checkpoint_dir": folder / "plugin",
        "checkpoint_interval": timedelta(hours=1),
        "command_config": properties,
        "confidence": 0.9,
        "dead_letter_topic": new_name(),
        "delta_field": "new",
        "epsilon": 0.05,
        "format": "json",
        "from_": datetime(2026, 1, 1, tzinfo=UTC),
        "kafka": {"client.id": "mine"},
        "keep": 3,
        "key_field": "kafka:key",
        "key_format": "int64",
        "key_type": "int",
        "listen": listen,
        "max_memory": "1GB",
        "minus_field": "old",
        "on_bad_record": "dead-letter",
        "on_error": print,
        "range": (0, 999),
        "range_epsilon": 0.1,
        "registry": registry,
        "reset_windows": True,
        "scale": 2,
        "schema_registry": f"http://{listen}",  # the format json never asks it
        "seed": 5,
        "time_field": "at",
        "topics": [_TOPIC],
        "watch_keys": [7],
        "watch_ranges": [(0, 9)],
        "where": "paid=true",
        "window": "1m",
        "window_epsilon": 0.1,
    }
    with _attach(kafka, most) as consumer:
        yield from _keywords(most)
        if isinstance(consumer, ksketch.AttachedConsumer):
            yield "attach() is a ksketch.AttachedConsumer"
        yield from facts.of_members("attach()", consumer)
        yield from facts.of_members("attach().sketches", consumer.sketches)
        for method in _CONSUMER_METHODS:
            if hasattr(consumer, method):
                yield f"attach().{method} is there, as on a Consumer"
        yield from _routes_of_plugin(f"http://{listen}")
        yield from _of_families(each for each in registry.collect() if "plugin" in each.name)
    try:
        consumer.sketches.info()
    except ksketch.QueryError as error:
        yield f"a question after close() gives {error.code}"

    # `from_` has the first store a snapshot, for the second to restore.
    stored = folder / "plugin-counts"
    counting = {"file": file, "count": True, "from_": "end", "checkpoint_dir": stored}
    restoring = {"file": file, "count": True, "restore_from": stored}
    function = {"file": file, "updates": lambda record: [(record.key, 1)]}
    for keywords in counting, restoring, function:
        with _attach(kafka, keywords):
            yield from _keywords(keywords)


def _routes_of_plugin(url):
    for path in "/metrics", "/livez", "/readyz":
        status, _, _ = get(url + path)
        if status != 404:
            yield f"attach(listen=...) serves {path}"


def _keywords(keywords):
    return [f"attach takes {keyword}" for keyword in ["name", *keywords]]


def _attach(kafka, keywords):
    config = {"bootstrap.servers": kafka.address, "group.id": new_name(), "log_level": 0}
    consumer = Consumer(config)
    try:
        return ksketch.attach(consumer, config, name=new_name(), **keywords)
    except BaseException:
        consumer.close()
        raise
