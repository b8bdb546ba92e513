"""The Kafka properties that ksketch reserves, because correct counting depends on them.

librdkafka has aliases for some properties, so a name is made canonical before it is compared.
"""

from collections.abc import Mapping

from ...errors import SettingsError

_AFTER_A_CHECKPOINT = "offsets are committed only after a checkpoint"
_NO_ABORTED = "aborted records must not be counted"

# Property: (its only allowed value, the reason).
FIXED_PROPERTIES = {
    "enable.auto.commit": ("false", _AFTER_A_CHECKPOINT),
    "enable.auto.offset.store": ("false", _AFTER_A_CHECKPOINT),
    "auto.offset.reset": ("error", "a jump in offsets would lose records unnoticed"),
    "isolation.level": ("read_committed", _NO_ABORTED),
    "enable.partition.eof": ("true", "it tells a worker that it has caught up"),
    "allow.auto.create.topics": ("false", "a mistyped name would become a topic"),
}
# Property: the reason why it cannot be set at all.
FORBIDDEN_PROPERTIES = {
    "group.id": "the group is the deployment's name; use --name",
    "partition.assignment.strategy": "ksketch needs cooperative rebalancing",
    "transactional.id": "ksketch writes no transactions",
    "auto.commit.enable": _AFTER_A_CHECKPOINT,
}
# Alias: canonical name.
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
    """Map a property's aliases to one name, so that a value overrides one set under an alias."""
    if not name.startswith(("topic.metadata.", "topic.blacklist")):
        name = name.removeprefix("topic.")  # librdkafka allows this prefix on topic properties
    return _ALIASES.get(name, name)


def rejection_reason(name: str, value: object) -> str | None:
    """Return why a property cannot have this value, or None if it can. `name` must be canonical."""
    text = str(value).strip().lower()
    if name in FORBIDDEN_PROPERTIES:
        return f"cannot be set: {FORBIDDEN_PROPERTIES[name]}"
    if name in FIXED_PROPERTIES:
        fixed_value, reason = FIXED_PROPERTIES[name]
        if text != fixed_value:
            return f"must stay {fixed_value}: {reason}"
    if name == "broker.version.fallback" and text.startswith(("0.8", "0.9")):
        return f"must be 0.10 or later: older protocols have no transactions, and {_NO_ABORTED}"
    if name == "topic.metadata.refresh.interval.ms" and text in {"-1", "0"}:
        return "must be above 0: a partition that is added would never be counted"
    return None


def check_reserved(properties: Mapping[str, object]) -> None:
    """Raise SettingsError for the first property whose value ksketch cannot allow."""
    for given_name, value in properties.items():
        name = canonical_name(given_name)
        if reason := rejection_reason(name, value):
            raise SettingsError(f"Kafka property {name} {reason}")
