"""One real Apache Kafka node on loopback, from the jars that pom.xml names."""

import hashlib
import re
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from confluent_kafka import KafkaException, TopicPartition
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from . import ROOT
from .waiting import wait_until

POM = Path(__file__).with_name("pom.xml")
JARS = ROOT / ".cache" / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"

_PROPERTIES = """\
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:{controller_port}
listeners=PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller_port}
controller.listener.names=CONTROLLER
log.dirs={folder}/data
auto.create.topics.enable=false
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
group.consumer.min.heartbeat.interval.ms=200
group.consumer.heartbeat.interval.ms=200
group.consumer.min.session.timeout.ms=3000
group.consumer.session.timeout.ms=3000
log.cleaner.backoff.ms=500
log.cleaner.dedupe.buffer.size=16777216
log.segment.delete.delay.ms=1000
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
allow.everyone.if.no.acl.found=true
"""


def what_is_missing():
    """What to install before a broker can start, or None."""
    remedy = "Apache Kafka needs Java 17 or later and Maven: install openjdk-17-jre-headless, maven"
    if shutil.which("java") is None or not (JARS.is_dir() or shutil.which("mvn")):
        return remedy
    said = subprocess.run(["java", "-version"], capture_output=True, text=True, check=False).stderr
    version = re.search(r'version "(\d+)', said)
    return None if version and int(version[1]) >= 17 else remedy


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [each.getsockname()[1] for each in sockets]


class ApacheKafka:
    def __init__(self, folder):
        _fetch_jars()
        port, controller_port = free_ports(2)
        self.address = f"127.0.0.1:{port}"
        self._properties, self._log = folder / "server.properties", folder / "server.log"
        self._properties.write_text(
            _PROPERTIES.format(port=port, controller_port=controller_port, folder=folder)
        )
        cluster_id = "a3NrZXRjaC10ZXN0LWlkMQ"
        _run(_java("kafka.tools.StorageTool", "format", "-t", cluster_id, "-c", self._properties))
        self._process = None
        self.admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0})

    def start(self):
        with self._log.open("ab") as log:
            command = _java("kafka.Kafka", self._properties)
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(self._answers, "Kafka answers", timeout=120)

    def stop(self, number=signal.SIGTERM):
        """Even SIGKILL loses nothing that was acknowledged: the system has it in its cache."""
        self._process.send_signal(number)
        self._process.wait(60)

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def create_topic(self, name, partitions, config=None):
        self.admin.create_topics([NewTopic(name, partitions, 1, config=config or {})])[name].result(
            30
        )
        self.wait_for_partitions(name, partitions)

    def recreate_topic(self, name, partitions, config=None):
        self.admin.delete_topics([name])[name].result(30)
        self.wait_for_partitions(name, 0)
        self.create_topic(name, partitions, config)

    def delete_records(self, topic, partition, below):
        (done,) = self.admin.delete_records([TopicPartition(topic, partition, below)]).values()
        done.result(30)

    def configure(self, topic, config):
        entries = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
            for name, value in config.items()
        ]
        resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result(30)
        wait_until(lambda: self.config(topic).items() >= config.items(), "the broker has heard")

    def config(self, topic):
        (done,) = self.admin.describe_configs([ConfigResource(ResourceType.TOPIC, topic)]).values()
        return {name: entry.value for name, entry in done.result(30).items()}

    def stored_bytes(self, topic):
        """In the topic's segments on disk."""
        total = 0
        for segment in self._log.parent.glob(f"data/{topic}-*/*.log"):
            with suppress(FileNotFoundError):
                total += segment.stat().st_size
        return total

    @contextmanager
    def denying(self, operation, name, kind="TOPIC"):
        """Everyone keeps every other right to this topic or group."""
        resource = ResourceType[kind], name, ResourcePatternType.LITERAL
        rights = [("ALL", AclPermissionType.ALLOW), (operation, AclPermissionType.DENY)]
        acls = [AclBinding(*resource, "User:*", "*", AclOperation[op], how) for op, how in rights]
        these = AclBindingFilter(*resource, None, None, AclOperation.ANY, AclPermissionType.ANY)

        def wait_for(count):
            wait_until(lambda: len(self.admin.describe_acls(these).result(30)) == count, "ACLs")

        self.admin.create_acls(acls)
        wait_for(2)
        try:
            yield
        finally:
            self.admin.delete_acls([these])
            wait_for(0)

    def wait_for_partitions(self, topic, count):
        def led():
            found = self.admin.list_topics(timeout=10).topics.get(topic)
            return sum(p.leader == 1 for p in found.partitions.values()) if found else 0

        wait_until(lambda: led() == count, f"{topic} has {count} partitions")

    def _answers(self):
        if self._process.poll() is not None:
            raise RuntimeError(f"Kafka did not start:\n{self._log.read_text()[-3000:]}")
        with suppress(KafkaException):
            return bool(self.admin.list_topics(timeout=1).brokers)
        return False


def _java(*arguments):
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
    return ["java", "-Xmx768m", "-XX:+UseSerialGC", quiet, "-cp", f"{JARS}/*", *map(str, arguments)]


def _fetch_jars():
    if JARS.is_dir():
        return
    JARS.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=JARS.parent) as scratch:
        target = Path(scratch, "jars")
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={target}"]
        _run(["mvn", "--batch-mode", "--quiet", "--file", str(POM), *goal])
        target.rename(JARS)


def _run(command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{(done.stdout + done.stderr)[-3000:]}")
