"""The Kafka properties that counting depends on, and librdkafka's other names for properties."""

from collections.abc import Mapping

from ...errors import SettingsError

_AFTER_A_CHECKPOINT = "offsets are committed only after a checkpoint"
_NO_ABORTED = "aborted records must not be counted"

# property: (its only value, why)
FIXED_PROPERTIES = {
    "enable.auto.commit": ("false", _AFTER_A_CHECKPOINT),
    "enable.auto.offset.store": ("false", _AFTER_A_CHECKPOINT),
    "auto.offset.reset": ("error", "a jump in offsets would lose records unnoticed"),
    "isolation.level": ("read_committed", _NO_ABORTED),
    "enable.partition.eof": ("true", "it tells a shard that it has caught up"),
    "allow.auto.create.topics": ("false", "a mistyped name would become a topic"),
}
_REFUSED = {
    "group.id": "the group is the deployment's name; use --name",
    "partition.assignment.strategy": "ksketch needs cooperative rebalancing",
    "transactional.id": "ksketch writes no transactions",
    "auto.commit.enable": _AFTER_A_CHECKPOINT,
}
_ALIASES = {
    "metadata.broker.list": "bootstrap.servers",
    "sasl.mechanisms": "sasl.mechanism",
    "sasl.oauthbearer.client.credentials.client.id": "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.credentials.client.secret": "sasl.oauthbearer.client.secret",
    "max.in.flight.requests.per.connection": "max.in.flight",
    "max.partition.fetch.bytes": "fetch.message.max.bytes",
    "message.send.max.retries": "retries",
    "request.required.acks": "acks",
    "delivery.timeout.ms": "message.timeout.ms",
    "queue.buffering.max.ms": "linger.ms",
    "compression.type": "compression.codec",
}


def canonical_name(name: str) -> str:
    """One name for each property, so that the value that should win replaces the others."""
    if not name.startswith(("topic.metadata.", "topic.blacklist")):
        name = name.removeprefix("topic.")  # librdkafka allows it on the properties of topics
    return _ALIASES.get(name, name)


def objection(name: str, value: object) -> str | None:
    """Why a property, under its canonical name, cannot have this value."""
    text = str(value).strip().lower()
    if name in _REFUSED:
        return f"cannot be set: {_REFUSED[name]}"
    if name in FIXED_PROPERTIES and text != FIXED_PROPERTIES[name][0]:
        return f"must stay {FIXED_PROPERTIES[name][0]}: {FIXED_PROPERTIES[name][1]}"
    if name == "broker.version.fallback" and text.startswith(("0.8", "0.9")):
        return f"must be 0.10 or later: older protocols know no transactions, and {_NO_ABORTED}"
    if name == "topic.metadata.refresh.interval.ms" and text in {"-1", "0"}:
        return "must be above 0: a partition that is added would never be counted"
    return None


def check_reserved(properties: Mapping[str, object]) -> None:
    for given, value in properties.items():
        if reason := objection(canonical_name(given), value):
            raise SettingsError(f"Kafka property {canonical_name(given)} {reason}")
