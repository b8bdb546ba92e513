"""`ksketch produce` and `ksketch demo FILE`, on the embedded broker."""

import gzip
import json
import os
import pty
import random
import re
import signal
import subprocess
from collections import Counter
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest
from confluent_kafka import Consumer, TopicPartition

from ksketch.cli.datafile.sender import Sender
from ksketch.cli.demo import exact_count
from ksketch.cli.demo.file_walkthrough import send_in_portions
from ksketch.cli.demo.fixture import EmbeddedBroker
from ksketch.errors import ClusterError
from ksketch.kafka.client_factory import ClientFactory
from tests.support.apache_kafka import free_ports
from tests.support.commands import KSKETCH, in_process, ksketch
from tests.support.waiting import wait_until

BAD_THIRD = "key,delta\na,1\nb,2\nc,\x1b[2J\nd,4\n"


class Topic:
    def __init__(self, broker, folder):
        broker.create("moves")
        self.broker, self.folder = broker, folder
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
    assert "one topic to write to, of moves, other" in in_process(*produce, file, status=2).stderr
    assert "key_field = sku" in in_process(*produce, "-t", "other", file, status=2).stderr
    in_process(*topic.produce, "--config", topic.file("[kafka]\n", "bare.toml"), file)
    assert len(topic.records()) == 2


def test_a_file_with_a_bad_row_sends_nothing_unless_it_is_skipped(topic):
    file = topic.file(BAD_THIRD)
    refused = in_process(*topic.produce, file, status=1).stderr
    assert re.search(r"moves.csv, line 4: the delta '\\x1b\[2J'.*No rows were sent", refused)
    assert topic.records() == []
    skipped = in_process(*topic.produce, file, "--on-bad-record", "skip").stderr
    assert "bad rows skipped: 1" in skipped
    assert topic.records() == [("a", "1"), ("b", "2"), ("d", "4")]


def test_a_pipe_with_a_bad_row_says_exactly_what_was_sent(topic):
    done = ksketch(*topic.produce, "-", input=BAD_THIRD)
    assert (done.returncode, done.stdout) == (1, "")
    assert "2 rows were sent, up to and including the row on line 3" in done.stderr
    assert "\x1b" not in done.stderr
    assert topic.records() == [("a", "1"), ("b", "2")]


def test_an_open_pipes_rows_arrive_at_once_and_ctrl_c_accounts_for_them(topic):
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
        sender.send([(2, b"a", 1), (3, b"b", 2)])
    assert sender.account().startswith("0 rows were sent, and 2 more may have arrived")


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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["produce", "-b", "127.0.0.1:1", "-t", "a", "absent.csv"], "cannot read absent.csv"),
        (["produce", "-b", "127.0.0.1:1", "-"], "give -t"),
        (["produce", "-t", "a", "-"], "give -b"),
        (["demo", "--scale", "0"], "--scale is about a FILE"),
    ],
)
def test_a_wrong_call_exits_2(arguments, message):
    assert message in in_process(*arguments, status=2).stderr


def test_the_demo_never_sends_so_much_that_its_broker_drops_what_is_unread(topic):
    chance = random.Random(0)
    # Random bytes do not compress, so each of four partitions gets over 5 MiB.
    rows = [(line, chance.randbytes(50_000), 1) for line in range(600)]
    read_to = [0] * 4

    def read_all(**_):
        """As the slowest worker, which reads only when it is asked."""
        for number in range(4):
            first, end = consumer.get_watermark_offsets(TopicPartition("moves", number), 30)
            assert first <= read_to[number]
            read_to[number] = end
        return {"results": [{"updates": sum(read_to)}]}

    with topic.consumer() as consumer:
        sender = Sender(topic.broker.producer, "moves")
        assert send_in_portions(rows, sender, SimpleNamespace(info=read_all)) == {"updates": 600}
        assert consumer.get_watermark_offsets(TopicPartition("moves", 0), 30)[0] > 0


def test_the_demo_reads_a_pipe_finds_the_scale_and_prints_keys_as_text():
    text = "\x1b[2J[bold],19.99\nb,-0.25\n" * 50 + "".join(f"{'x' * 2000}{n},1\n" for n in range(5))
    done = ksketch("demo", "-", input=text)
    assert done.returncode == 0, done.stderr
    assert "counted 105 rows exactly once, with a total of 992.00" in done.stdout
    assert re.search(r"\\x1b\[2J\[bold\] +999.50 +999.50", done.stdout)
    assert re.search(r"smallest totals.*\n +b +-12.50 +-12.50", done.stdout)
    assert re.search(r"x\.\.\. +\? +1.00", done.stdout)
    assert "\x1b" not in done.stdout


def test_the_demo_answers_ranges_of_integer_keys(tmp_path):
    file = tmp_path / "squares.gz"
    file.write_bytes(gzip.compress(b"".join(b"%03d,%d\n" % (n, n * n) for n in range(100))))
    done = ksketch("demo", file, "--key-type", "int")
    below_25 = 24 * 25 * 49 // 6
    assert re.search(rf"0\.\.24 +{below_25:,} +{below_25:,}", done.stdout)
    assert re.search(r"largest totals.*\n +99 +9,801 +9,801", done.stdout)


@pytest.mark.parametrize(("memory", "distinct"), [(10**6, 10), (1000, None)])
def test_exact_totals_are_the_same_when_the_keys_do_not_fit(monkeypatch, memory, distinct):
    monkeypatch.setattr(exact_count, "MEMORY_BYTES", memory)
    rows = [(n, b"%d" % (n % 10 - 5), n) for n in range(100)]
    totals = Counter()
    for _, key, delta in rows:
        totals[int(key)] += delta
    count = exact_count.ExactCount(rows, "int", lambda: rows)
    assert count.distinct_keys == distinct
    spans = count.spans()
    assert spans == [(-5, -4), (-3, -1), (0, 1), (2, 4)]
    by_span = [sum(totals[key] for key in range(low, high + 1)) for low, high in spans]
    assert count.totals([b"-5"], spans) == ({b"-5": totals[-5]}, by_span)
