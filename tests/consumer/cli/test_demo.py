"""`ksketch demo FILE`. The demo of the flights is run in test_demo_stay.py."""

import gzip
import random
import re
from collections import Counter
from contextlib import closing
from types import SimpleNamespace

import pytest
from confluent_kafka import Consumer, TopicPartition

from ksketch.cli.datafile.sender import Sender
from ksketch.cli.demo import exact_count
from ksketch.cli.demo.embedded_deployment import EmbeddedBroker
from ksketch.cli.demo.file_walkthrough import send_in_chunks
from tests.support.commands import in_process, ksketch

pytestmark = pytest.mark.slow


@pytest.fixture
def broker():
    with EmbeddedBroker() as broker:
        broker.create("moves")
        yield broker


def test_a_file_option_without_a_file_exits_2():
    assert "--scale applies only to a FILE" in in_process("demo", "--scale", "0", status=2).stderr


def test_the_demo_never_sends_so_much_that_its_broker_drops_what_is_unread(broker):
    generator = random.Random(0)
    # Random bytes do not compress, so each of four partitions gets over 5 MiB.
    rows = [(line, generator.randbytes(50_000), 1, None) for line in range(600)]
    read_to = [0] * 4

    def read_all(**_):
        """Act as the slowest possible worker, which reads only when it is queried."""
        for number in range(4):
            first, end = consumer.get_watermark_offsets(TopicPartition("moves", number), 30)
            assert first <= read_to[number]
            read_to[number] = end
        return {"results": [{"updates": sum(read_to)}]}

    with closing(Consumer({"bootstrap.servers": broker.address, "group.id": "test"})) as consumer:
        sender = Sender(broker.producer, "moves")
        assert send_in_chunks(rows, sender, SimpleNamespace(info=read_all)) == {"updates": 600}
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
    rows = [(n, b"%d" % (n % 10 - 5), n, None) for n in range(100)]
    totals = Counter()
    for _, key, delta, _ in rows:
        totals[int(key)] += delta
    count = exact_count.ExactCount(rows, "int", lambda: rows)
    assert count.distinct_keys == distinct
    key_ranges = count.split_domain()
    assert key_ranges == [(-5, -4), (-3, -1), (0, 1), (2, 4)]
    range_totals = [sum(totals[key] for key in range(low, high + 1)) for low, high in key_ranges]
    assert count.totals([b"-5"], key_ranges) == ({b"-5": totals[-5]}, range_totals)


def test_the_demo_counts_a_span_of_times_that_have_no_offset():
    rows = [(f"k{n % 3}", n, f"31/01/2026 {n // 60 + 9}:{n % 60:02}") for n in range(240)]
    text = "".join(f"{key},{delta},{time}\n" for key, delta, time in rows)
    flags = ["--time-field", "3", "--time-zone", "Asia/Tokyo", "--time-format", "%d/%m/%Y %H:%M"]
    done = ksketch("demo", "-", *flags, input=text)
    assert "counted with --window 10m --keep 24" in done.stdout, done.stderr
    total = sum(range(120, 240))
    assert f"T02:00:00Z until 2026-01-31T04:00:00Z, with a total of {total:,}:" in done.stdout
    largest = sum(range(122, 240, 3))
    assert re.search(rf"largest in that span.*\n +k2 +{largest:,} +{largest:,}", done.stdout)


def test_the_demo_counts_composite_keys_by_expressions():
    text = 'from;to;unit;amount\nann;bob;"€ ""x""";1.000,5\nbob;cy;$;2\nbob;cy;$;0\n'
    pairs = ["--key", "(record['from'], unit)", "--delta=-amount", "--key", "(to, unit)"]
    done = ksketch("demo", "-", *pairs, "--delta", "amount", "--filter", "amount > 0", input=text)
    assert "1 row left out by --filter" in done.stdout, done.stderr
    assert re.search(r'\["bob", "€ \\"x\\""\] +1,000.5 +1,000.5', done.stdout)
    assert re.search(r'\["bob", "\$"\] +-2.0 +-2.0', done.stdout)
    assert "counted 4 updates from 2 rows exactly once, with a total of 0" in done.stdout


def test_the_demo_says_when_its_filter_passes_nothing():
    done = ksketch("demo", "-", "--filter", "key == 'A'", input="key,delta\na,1\n")
    assert done.returncode == 1
    assert "--filter passed none of 1 row" in done.stderr


def test_the_demo_warns_of_a_repeated_field_flag_and_advises_rounding():
    flags = ["--key-field", "shop", "--key-field", "sku", "--scale", "2"]
    done = ksketch("demo", "-", *flags, input="shop,sku,delta\nx,mug,0.30000000000000004\n")
    assert "the key is 'sku'" in done.stdout
    assert "--key-field was given more than once" in done.stderr
    assert "--key '(shop, sku)'" in done.stderr
    assert "add --round" in done.stderr
