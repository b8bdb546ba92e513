"""`ksketch.Client`, which queries a running deployment over its control topic.

A request goes to NAME.control with a random id. The client reads every new record of NAME.replies,
in no consumer group, and takes the first whose key is that id.
"""

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Self

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from ..errors import ClusterError, QueryError, SettingsError
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import raise_if_fatal
from ..kafka.internal_topics import describe_deployments
from ..logs import log
from ..query import protocol
from ..query.client_methods import QueryMethods
from ..query.protocol import DEFAULT_TIMEOUT_SECONDS
from ..settings.model import DeploymentNames
from .connection import new_client_factory

_GRACE_SECONDS = 2  # extra wait for the worker's own timeout reply, which gives the cause
_LOG_WAITING_AFTER_SECONDS = 3
_POLL_SECONDS = 0.1
_LIST_TOPICS_SECONDS = 1


class Client(QueryMethods):
    """A connection to a running deployment, with a method for each kind of query.

    It connects when built. Close it when you are done, or use it in a `with` statement. Threads may
    share a client, and then take turns. `request` lists the options and errors of the queries.

    Args:
        bootstrap_server: the brokers, like "one:9092,other:9092".
        topic: the deployment's first topic, if the deployment has the default name.
        name: the deployment's name. It overrides `topic`.
        timeout_seconds: the timeout of a query that gives none of its own, up to 600.
        properties: librdkafka's properties, such as those of TLS and SASL.

    Raises:
        SettingsError: an argument or a property is wrong.
        ClusterError: Kafka cannot be reached, a permission is missing, or no such deployment has
            run on this cluster.
    """

    def __init__(
        self,
        bootstrap_server: str,
        topic: str | None = None,
        *,
        name: str | None = None,
        timeout_seconds: float = DEFAULT_TIMEOUT_SECONDS,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        if not isinstance(bootstrap_server, str):
            raise SettingsError('bootstrap_server must be text, like "one:9092,other:9092"')
        names = DeploymentNames.choose(name, [] if topic is None else [topic])
        self._names = names
        super().__init__(timeout_seconds)
        self._lock = threading.Lock()
        self._closed = False
        self._clients = new_client_factory(bootstrap_server, properties)
        cluster = ClusterAdmin(self._clients)
        cluster.connect(names.control)
        if not (cluster.wait_for_topic(names.control) and cluster.wait_for_topic(names.replies)):
            others = describe_deployments(cluster.topic_names(), besides=names.name)
            raise ClusterError(
                f"no deployment called {names.name} has run at {bootstrap_server}; "
                f"start `ksketch run` first, or check the name or topic{others}"
            )
        # Start at explicit offsets. librdkafka would look "the end" up later, perhaps only after
        # the first reply has been written.
        end_offsets = cluster.end_offsets([names.replies])
        self._producer = self._clients.producer()
        self._consumer = self._clients.request_reply_consumer(f"{names.name}.client")
        self._consumer.assign([TopicPartition(*p, offset) for p, offset in end_offsets.items()])

    def close(self) -> None:
        """Close the connection, once any running query has ended. A second call does nothing.

        Later queries raise ClusterError.
        """
        with self._lock:
            if not self._closed:
                self._closed = True
                # A client that has had a fatal error may raise it again here.
                with suppress(KafkaException):
                    self._producer.purge()
                    self._producer.poll(0)
                with suppress(KafkaException):
                    self._consumer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _exchange(self, key: bytes, payload: bytes, timeout: float) -> protocol.Document:
        with self._lock:
            if self._closed:
                raise ClusterError("this client has been closed; open another")
            try:
                return self._send_and_wait(key, payload, timeout)
            except KafkaException as error:  # confluent-kafka raises a fatal error from any poll
                failure = self._clients.failure(error, "this client", "open another")
            raise failure

    def _send_and_wait(self, key: bytes, payload: bytes, timeout: float) -> protocol.Document:
        """Produce the request, and poll until its reply comes, its delivery fails or time is up."""
        names = self._names
        delivery_reports: list[KafkaError | None] = []  # None says that Kafka has the request

        def on_delivery(error: KafkaError | None, _: object) -> None:
            delivery_reports.append(error)

        try:
            self._producer.produce(names.control, payload, key, on_delivery=on_delivery)
        except KafkaException as error:
            delivery_reports.append(error.args[0])
        except BufferError:
            delivery_reports.append(KafkaError(KafkaError._QUEUE_FULL))

        started = time.monotonic()
        logged_waiting = False
        while (waited := time.monotonic() - started) < timeout + _GRACE_SECONDS:
            self._producer.poll(0)
            if delivery_reports and delivery_reports[0] is not None:
                raise ClusterError(
                    f"cannot write to {names.control}: {delivery_reports[0].str()}; "
                    "check the brokers, and that this user has Write on that topic"
                )
            reply = self._poll_for_reply(key)
            if reply is not None:
                return protocol.decode_reply(reply)
            if waited > _LOG_WAITING_AFTER_SECONDS and not logged_waiting:
                log.info("waiting up to %g s for an answer from %s", timeout, names.name)
                logged_waiting = True
        if delivery_reports:
            cause = f"is `ksketch run` running?{self._other_deployments()}"
        else:
            cause = "Kafka did not take the request"
        raise QueryError("timeout", f"no answer from {names.name} in {timeout:g} s; {cause}")

    def _other_deployments(self) -> str:
        """Return a clause that names them. It is only a hint, so it waits briefly or is empty."""
        with suppress(KafkaException):
            metadata = self._producer.list_topics(timeout=_LIST_TOPICS_SECONDS)
            return describe_deployments(metadata.topics, besides=self._names.name)
        return ""

    def _poll_for_reply(self, key: bytes) -> bytes | None:
        """Poll the replies topic once. Return the record's value if its key is `key`."""
        message = self._consumer.poll(_POLL_SECONDS)
        if message is None:
            return None
        error = message.error()
        if error is not None:
            # This consumer joins no group, so it needs no permission for one.
            if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                raise_if_fatal(error, self._clients, self._names.name, self._names.replies)
            return None
        if message.key() != key:
            return None
        return message.value() or b""
