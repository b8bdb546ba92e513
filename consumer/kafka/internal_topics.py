"""Creates a deployment's own topics, and checks the settings of those that already exist.

These are the control, replies, state and dead-letter topics. The first two also show which
deployments a cluster has.
"""

from collections.abc import Iterable, Mapping
from difflib import SequenceMatcher

from confluent_kafka import KafkaError, KafkaException

from ..errors import ClusterError
from ..logs import log
from ..settings.model import DeploymentNames, Settings, SketchSettings
from ..store.topic_store import CHUNK_BYTES
from ..wording import join_truncated, printable
from .admin import ClusterAdmin
from .client_factory import error_text

STATE_PARTITIONS = 4  # one for the commit logs, and the rest for chunks
MIN_MESSAGE_BYTES = CHUNK_BYTES + 4096

_MESSAGE_TOPIC_CONFIG = {
    "cleanup.policy": "delete",
    "retention.ms": "3600000",
    "segment.ms": "3600000",
    # A request's age must not depend on its sender's clock.
    "message.timestamp.type": "LogAppendTime",
}
# A dead letter is its record plus headers, and the record may already be at the usual limit.
_DEAD_LETTER_TUNING = {"max.message.bytes": str(32 * 1024 * 1024)}
_STATE_TOPIC_CONFIG = {"cleanup.policy": "compact", "max.message.bytes": "1048588"}
# Kafka compacts only closed segments, so these limit how much deleted data the topic still holds.
_STATE_TOPIC_TUNING = {
    "segment.bytes": str(16 * 1024 * 1024),
    "segment.ms": "600000",
    "min.cleanable.dirty.ratio": "0.3",
    "min.compaction.lag.ms": "0",
    "delete.retention.ms": "600000",
}
_FORMATS_WITHOUT_STATES = {"debezium", "maxwell", "canal", "packed"}  # these hold only changes
_NOT_AUTHORIZED = {KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.CLUSTER_AUTHORIZATION_FAILED}
_AGAINST_POLICY = {KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG}


def prepare_control_and_reply_topics(cluster: ClusterAdmin, names: DeploymentNames) -> None:
    """Create the control topic and the replies topic, if they do not exist."""
    for topic in (names.control, names.replies):
        if not cluster.exists(topic):
            _create(cluster, topic, 1, _MESSAGE_TOPIC_CONFIG, tuning={})


def prepare_dead_letter_topic(cluster: ClusterAdmin, topic: str) -> None:
    """Create the dead-letter topic if it does not exist, and raise if it is compacted."""
    if not cluster.exists(topic):
        _create(cluster, topic, 1, {"cleanup.policy": "delete"}, _DEAD_LETTER_TUNING)
    if _is_compacted(cluster, topic):
        raise ClusterError(
            f"topic {topic} is compacted, so Kafka would drop dead letters that share a key; "
            "set cleanup.policy=delete on it, or choose another --dead-letter-topic"
        )


def prepare_state_topic(cluster: ClusterAdmin, topic: str) -> None:
    """Create the state topic if it does not exist, and check its settings.

    If the topic exists, no admin permission is needed.
    """
    if not cluster.exists(topic):
        _create(cluster, topic, STATE_PARTITIONS, _STATE_TOPIC_CONFIG, _STATE_TOPIC_TUNING)
    config = cluster.topic_config(topic)
    if config is None:
        log.warning(
            "cannot check that topic %s has cleanup.policy=compact; grant DescribeConfigs on it",
            topic,
        )
    elif config:
        check_state_config(topic, config)


def check_state_config(topic: str, config: Mapping[str, str]) -> None:
    """Raise unless the topic is compacted, never expires a record, and accepts a whole chunk."""
    policies = _cleanup_policies(config)
    expires = any(config.get(name, "-1") != "-1" for name in ("retention.ms", "retention.bytes"))
    if "compact" not in policies or ("delete" in policies and expires):
        harm = "delete snapshots by age or size" if expires else "keep every snapshot for ever"
        raise ClusterError(
            f"topic {topic} has cleanup.policy={config.get('cleanup.policy')}, so Kafka would "
            f"{harm}; set cleanup.policy=compact on it, or use another --name"
        )
    if int(config.get("max.message.bytes", MIN_MESSAGE_BYTES)) < MIN_MESSAGE_BYTES:
        raise ClusterError(
            f"topic {topic} has max.message.bytes={config['max.message.bytes']}, too small for "
            f"a chunk of a snapshot; set it to {MIN_MESSAGE_BYTES} or more"
        )


def warn_of_compaction(cluster: ClusterAdmin, settings: Settings) -> None:
    """Warn about each compacted input topic: it can lose records, and often holds states."""
    for topic in settings.topics:
        if not _is_compacted(cluster, topic):
            continue
        log.warning(
            "topic %s is compacted: a record that Kafka removes before it is read is never "
            "counted; keep its min.compaction.lag.ms above any lag or outage",
            topic,
        )
        for name, sketch in settings.sketches.items():
            if topic in sketch.topics and _would_add_up_states(sketch):
                log.warning(
                    "sketch %s adds up the values in topic %s, but a compacted topic usually "
                    "holds states, and states are not deltas: 1, 2 and 3 for one key give 6, not "
                    "3. If these are states, count a topic of changes, or name the field with "
                    "the previous state in --minus-field",
                    name,
                    topic,
                )


def _would_add_up_states(sketch: SketchSettings) -> bool:
    """Return whether the sketch takes each value as a delta, even if that is a key's new state."""
    is_of_changes = sketch.format in _FORMATS_WITHOUT_STATES or sketch.minus_field is not None
    return not (is_of_changes or sketch.count)


def describe_deployments(topics: Iterable[str], besides: str) -> str:
    """Return a clause that names the other deployments among the topics, or "" if there are none.

    The names that are most like `besides` come first.
    """
    existing = set(topics)
    prefixes = {topic.removesuffix(".control") for topic in existing if topic.endswith(".control")}
    names = sorted(name for name in prefixes - {besides} if f"{name}.replies" in existing)
    if not names:
        return ""
    names.sort(key=lambda name: SequenceMatcher(None, name, besides).ratio(), reverse=True)
    return f" (other deployments on this cluster, for --name: {printable(join_truncated(names))})"


def _is_compacted(cluster: ClusterAdmin, topic: str) -> bool:
    """Return whether the topic is compacted. False if this user may not read its settings."""
    return "compact" in _cleanup_policies(cluster.topic_config(topic) or {})


def _cleanup_policies(config: Mapping[str, str]) -> set[str]:
    return {policy.strip() for policy in config.get("cleanup.policy", "").split(",")}


def _create(
    cluster: ClusterAdmin,
    topic: str,
    partitions: int,
    config: Mapping[str, str],
    tuning: Mapping[str, str],
) -> None:
    """Create a topic and wait for it. `config` is required; `tuning` is dropped if rejected."""
    try:
        cluster.create(topic, partitions, {**config, **tuning})
        log.info("created topic %s", topic)
    except KafkaException as error:
        code = error.args[0].code()
        if tuning and code in _AGAINST_POLICY:  # hosted clusters limit these settings
            dropped = ", ".join(tuning)
            log.warning(
                "topic %s uses the brokers' defaults for %s: %s", topic, dropped, error_text(error)
            )
            _create(cluster, topic, partitions, config, tuning={})
        elif code != KafkaError.TOPIC_ALREADY_EXISTS:
            grant = "grant Create on it, or " if code in _NOT_AUTHORIZED else ""
            raise ClusterError(
                f"cannot create topic {topic}: {error_text(error)}; {grant}create it yourself with "
                f"--partitions {partitions} --config cleanup.policy={config['cleanup.policy']}"
            ) from None
    # The brokers learn of a new topic a moment after the controller has answered.
    if not cluster.wait_for_topic(topic):
        raise ClusterError(f"topic {topic} was created but is not ready; start again")
