"""`ksketch produce`, on the embedded broker. Its timestamps are tested on Apache Kafka."""

import json
import os
import pty
import re
import signal
import subprocess
from contextlib import closing, suppress

import pytest
from confluent_kafka import Consumer, TopicPartition

from ksketch.cli.datafile.sender import Sender
from ksketch.cli.demo.embedded_deployment import EmbeddedBroker
from ksketch.errors import ClusterError
from ksketch.kafka.client_factory import ClientFactory
from ksketch.timing import now_ms
from tests.support.apache_kafka import free_ports
from tests.support.commands import KSKETCH, in_process, ksketch
from tests.support.waiting import wait_until

BAD_THIRD_ROW = "key,delta\na,1\nb,2\nc,\x1b[2J\nd,4\n"


class Topic:
    """The topic `moves` on an embedded broker, and a folder for the files to send to it."""

    def __init__(self, broker, folder):
        broker.create("moves")
        self.broker = broker
        self.folder = folder
        self.produce = ["produce", "-b", broker.address, "-t", "moves"]

    def file(self, text, name="moves.csv"):
        (self.folder / name).write_text(text)
        return self.folder / name

    def consumer(self):
        properties = {"group.id": "test", "enable.partition.eof": True, "fetch.wait.max.ms": 5}
        return closing(Consumer({"bootstrap.servers": self.broker.address} | properties))

    def records(self):
        with self.consumer() as consumer:
            consumer.assign([TopicPartition("moves", number, 0) for number in range(4)])
            records, ended = [], set()
            while len(ended) < 4:
                if (message := consumer.poll(30)).error():
                    ended.add(message.partition())
                else:
                    records.append((message.key().decode(), message.value().decode()))
        return sorted(records)


@pytest.fixture
def topic(tmp_path):
    with EmbeddedBroker() as broker:
        yield Topic(broker, tmp_path)


def test_rows_become_text_records_and_the_scale_is_named(topic):
    done = in_process(*topic.produce, topic.file("Sku;Amount\né;1.234,50\nb;\u22123\n"))
    assert topic.records() == [("b", "-3"), ("é", "1234.5")]
    assert done.stdout == "Sent 2 rows to moves. Count them with `ksketch run --scale 1`.\n"
    assert "the key is 'Sku' and the delta is 'Amount'" in done.stderr


def test_a_configuration_file_gives_the_topic_the_format_and_the_scale(topic):
    sketch = '[sketch.s]\ntopics = ["moves"]\nformat = "json"\nscale = 2\n'
    other = '[sketch.t]\ntopics = ["other"]\nformat = "json"\nkey_field = "sku"\n'
    produce = [*topic.produce[:3], "--config", topic.file(sketch, "one.toml")]
    assert "scale is 2" in in_process(*produce, topic.file("a,0.125\n"), status=1).stderr
    file = topic.file('"a""",90071992547409.93\n')
    in_process(*produce, file)
    ((_, value),) = topic.records()
    assert json.loads(value, parse_float=str) == {"key": 'a"', "delta": "90071992547409.93"}

    produce[-1] = topic.file(sketch + other, "two.toml")
    ambiguous = in_process(*produce, file, status=2).stderr
    assert "one topic to write to; choose from moves, other" in ambiguous
    assert "key_field = sku" in in_process(*produce, "-t", "other", file, status=2).stderr
    in_process(*topic.produce, "--config", topic.file("[kafka]\n", "bare.toml"), file)
    assert len(topic.records()) == 2


def test_rows_for_a_sketch_that_rounds_are_rounded(topic):
    config = topic.file('[sketch.s]\ntopics = ["moves"]\nscale = 2\nround = true\n', "round.toml")
    in_process(*topic.produce, "--config", config, topic.file("a,0.125\nb,0.30000000000000004\n"))
    assert topic.records() == [("a", "0.12"), ("b", "0.3")]


def test_the_last_of_a_repeated_field_flag_wins_with_a_warning(topic, caplog):
    file = topic.file("shop,item,delta\nx,mug,2\n")
    in_process(*topic.produce, "--key-field", "shop", "--key-field", "item", file)
    assert topic.records() == [("mug", "2")]
    assert "--key-field was given more than once, and only the last, item, is used" in caplog.text


def test_a_file_with_a_bad_row_sends_nothing_unless_it_is_skipped(topic):
    file = topic.file(BAD_THIRD_ROW)
    rejected = in_process(*topic.produce, file, status=1).stderr
    assert re.search(r"moves.csv, line 4: the delta '\\x1b\[2J'.*No rows were sent", rejected)
    assert topic.records() == []
    skipped = in_process(*topic.produce, file, "--on-bad-record", "skip").stderr
    assert "bad rows skipped: 1" in skipped
    assert topic.records() == [("a", "1"), ("b", "2"), ("d", "4")]


def test_a_pipe_with_a_bad_row_says_exactly_what_was_sent(topic):
    done = ksketch(*topic.produce, "-", input=BAD_THIRD_ROW)
    assert (done.returncode, done.stdout) == (1, "")
    assert "2 rows were sent, up to and including the row on line 3" in done.stderr
    assert "\x1b" not in done.stderr
    assert topic.records() == [("a", "1"), ("b", "2")]


def test_an_open_pipes_rows_arrive_at_once_and_ctrl_c_reports_them(topic):
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*KSKETCH, *topic.produce, "-"], **pipes) as process:
        process.stdin.write("key,delta\na,1\nb,2\nc,3")
        process.stdin.flush()
        wait_until(lambda: len(topic.records()) == 2, "the whole rows arrive")
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 1
        assert "interrupted. 2 rows were sent, up to and" in process.stderr.read()
    assert topic.records() == [("a", "1"), ("b", "2")]


def test_a_full_queue_holds_the_file_back_and_loses_nothing(topic):
    pairs = [(f"k{number:03}", str(number)) for number in range(300)]
    file = topic.file("".join(f"{key},{delta}\n" for key, delta in pairs))
    in_process(*topic.produce, "-X", "queue.buffering.max.messages=100", file)
    assert topic.records() == pairs


def test_rows_that_no_broker_confirmed_are_not_called_sent():
    address = f"127.0.0.1:{free_ports(1)[0]}"
    clients = ClientFactory({"bootstrap.servers": address, "message.timeout.ms": 100})
    sender = Sender(clients.update_producer(), "moves")
    with pytest.raises(ClusterError, match=r"cannot write to moves: .*timed out"):
        sender.send([(2, b"a", 1, None), (3, b"b", 2, None)])
    assert sender.describe_sent_rows().startswith("0 rows were sent, and 2 more may have arrived")


def test_rows_times_become_timestamps_unless_the_topic_would_reject_or_replace_them(
    kafka, tmp_path
):
    def produce(*times, status=0):
        file = tmp_path / "timed.csv"
        file.write_text("key,delta,at\n" + "".join(f"a,1,{time}\n" for time in times))
        flags = ["-b", kafka.address, "-t", "timed-rows", "--time-field", "at", "--time-zone", "+1"]
        return in_process("produce", *flags, file, status=status)

    kafka.create_topic("timed-rows", 1)
    limits = {"message.timestamp.after.max.ms": "3600000", "retention.ms": "604800000"}
    kafka.configure("timed-rows", limits)
    rejected = produce("2020-01-01", "2200-01-01", status=1).stderr
    assert re.search("line 3: .* over 1h ahead.*after.max.ms.*No rows were sent", rejected)
    # Without the check, as for a user who may not read the topic's settings, Kafka rejects it.
    sender = Sender(
        ClientFactory({"bootstrap.servers": kafka.address}).update_producer(), "timed-rows"
    )
    with pytest.raises(ClusterError, match=r"raise the topic's message\.timestamp"):
        sender.send([(2, b"a", 1, 2**43)])
    assert sender.describe_sent_rows() == "No rows were sent"

    # The newest row keeps the segment from being deleted before it is read.
    now = now_ms()
    done = produce(now, "2020-01-01 01:00:00.250", "1970-01-01T00:00Z")
    assert "is past the topic's retention" in done.stderr
    assert "`ksketch run --window 3650d`" in done.stdout
    with closing(Consumer({"bootstrap.servers": kafka.address, "group.id": "timed"})) as consumer:
        consumer.assign([TopicPartition("timed-rows", 0, 0)])
        timestamps = [message.timestamp()[1] for message in consumer.consume(3, 30)]
    assert timestamps == [now, 1_577_836_800_250, 1]

    kafka.configure("timed-rows", {"message.timestamp.type": "LogAppendTime"})
    assert "would replace each row's time" in produce(now, status=2).stderr


def test_the_bar_is_drawn_only_at_a_terminal(topic):
    arguments = [*topic.produce, topic.file("a,1\nb,2\n", "[bold]\x1b[2J.csv")]
    assert "Sending" not in in_process(*arguments).stderr
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    with subprocess.Popen([*KSKETCH, *arguments], stderr=theirs, env=environment):
        os.close(theirs)
        screen = b""
        with os.fdopen(ours, "rb", 0) as terminal, suppress(OSError):  # Linux's end of file
            while data := terminal.read(4096):
                screen += data
    assert re.search(rb"Sending.*100%.*2 rows", screen)
    assert rb"[bold]\x1b[2J.csv" in screen


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["produce", "-b", "127.0.0.1:1", "-t", "a", "absent.csv"], "cannot read absent.csv"),
        (["produce", "-b", "127.0.0.1:1", "-"], "give -t"),
        (["produce", "-t", "a", "-"], "give -b"),
    ],
)
def test_a_usage_error_exits_2(arguments, message):
    assert message in in_process(*arguments, status=2).stderr
