"""Time buckets on Apache Kafka: real timestamps, a group, exports, and `query --watch`."""

import json
import os
import pty
import random
import signal
import subprocess
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from confluent_kafka import Consumer

import ksketch
from ksketch.timing import now_ms
from tests.support import commands
from tests.support.deployment import updates, wait_for_balance
from tests.support.streams import holding
from tests.support.timed import MINUTE, START, timed_records, within
from tests.support.waiting import wait_until

WINDOWS = "--window", "1m", "--keep", 12, "--window-epsilon", 0.001


def send(deployment, records):
    producer = deployment.producer()
    for key, delta, at in records:
        producer.produce(deployment.topic, str(delta), key, timestamp=at)
    assert producer.flush(60) == 0


def test_a_group_its_export_and_a_restored_copy_hold_each_time_ranges_records(deployment):
    start = (now_ms() // MINUTE - 20) * MINUTE
    records = [(k, d, at - START + start) for k, d, at in timed_records(5, 6000, minutes=16)]
    random.Random(5).shuffle(records)

    def check(client):
        for first, end in (4, 16), (7, 8), (3, 9):
            since, until = start + first * MINUTE, start + end * MINUTE
            reply = client.info(
                since=datetime.fromtimestamp(since / 1000, UTC), until=until, fresh=True
            )
            pairs = within(records, max(since, start + 4 * MINUTE), until)
            (info,) = reply["results"]
            assert (info["updates"], info["total"]) == (len(pairs), holding(pairs).total)
            assert reply["complete"] == (first >= 4)

    send(deployment, records[:3000])
    workers = [deployment.start(*WINDOWS) for _ in range(2)]
    assert "with 12 time buckets of 1.56 MB" in workers[0].log
    wait_for_balance(workers, 3)
    client = deployment.client()
    client.checkpoint(fresh=True)
    send(deployment, records[3000:])
    check(client)
    workers[0].process.kill()
    export = deployment.folder / "export.ksketch"
    assert commands.ksketch("export", *deployment.where, "--fresh", "-o", export).returncode == 0
    check(client)

    name = f"{deployment.name}.copy"
    copy = deployment.start(*WINDOWS, "--name", name, "--restore-from", export)
    check(deployment.client(name=name))
    assert "counting from the start" not in copy.log

    assert copy.stop() == 0
    assert "add --reset-windows" in deployment.startup_error("--name", name, "--window", "1h")
    deployment.start("--name", name, "--window", "1h", "--reset-windows")
    client = deployment.client(name=name)
    assert (updates(client, fresh=True), updates(client, last="1d")) == (6000, 0)


def test_buckets_that_cannot_fit_are_rejected_before_any_topic_is_made(deployment):
    worker = deployment.launch("--window", "1m", "--max-memory", "200MB")
    assert worker.process.wait(60) == 2
    assert "--max-memory allows 200.00 MB; lower --keep" in worker.log.splitlines()[-1]
    assert not deployment.connect()[1].exists(f"{deployment.name}.state")


def test_the_plugin_answers_for_the_last_minutes(deployment):
    now = now_ms()
    send(deployment, [("k", 100, now - 30 * MINUTE), ("k", -3, now), ("k", 1, now - MINUTE)])
    config = {"bootstrap.servers": deployment.kafka.address, "group.id": f"{deployment.topic}-own"}
    length = timedelta(minutes=1)
    consumer = ksketch.attach(Consumer(config), config, topics=[deployment.topic], window=length)
    try:
        consumer.subscribe([deployment.topic])
        wait_until(lambda: consumer.poll(0.1) or consumer.assignment(), "it has its partitions")
        reply = consumer.sketches.point(["k"], last=timedelta(minutes=10), fresh=True)
        assert (reply["complete"], reply["results"][0]["estimate"]) == (True, -2)
        with pytest.raises(ksketch.QueryError, match="no time zone"):
            consumer.sketches.movers(since=datetime(2026, 1, 1))
    finally:
        consumer.close()


def test_watch_redraws_in_a_terminal_appends_elsewhere_and_outlasts_its_worker(deployment):
    worker = deployment.start("--window", "1h")
    deployment.send([("[bold]\x1b[2J", 1234)])
    deployment.client().info(fresh=True)
    command = [*commands.KSKETCH, "query", *deployment.where, "top", "--last", "5m", "--watch"]
    command += ["--interval", "100ms", "--timeout", "1s"]
    terminal, its_end = pty.openpty()
    os.set_blocking(terminal, False)
    lines, screen = deployment.folder / "lines", bytearray()

    def shown(text):
        with suppress(BlockingIOError):
            screen.extend(os.read(terminal, 2**16))
        return text in screen

    environment = os.environ | {"TERM": "xterm", "COLUMNS": "200", "LINES": "50"}
    with lines.open("w") as file:
        watchers = [
            subprocess.Popen(command, stdout=its_end, stderr=its_end, env=environment),
            subprocess.Popen([*command, "-J"], stdout=file, stderr=subprocess.DEVNULL),
        ]
    try:
        wait_until(lambda: shown(b"1,234") and lines.read_text(), "both have an answer")
        deployment.send([("[bold]\x1b[2J", 1111)])
        wait_until(lambda: shown(b"2,345"), "it is redrawn")
        assert worker.stop() == 0
        wait_until(lambda: shown(b"The query failed at"), "it says so")
        wait_until(lambda: '"timeout"' in lines.read_text(), "the other says so")
        for watcher in watchers:
            watcher.send_signal(signal.SIGINT)
        assert [watcher.wait(30) for watcher in watchers] == [0, 0]
    finally:
        for watcher in watchers:
            watcher.kill()
            watcher.wait()
        os.close(terminal)
        os.close(its_end)
    assert b"\x1b[1A" in screen  # the cursor goes back up
    assert rb"[bold]\x1b[2J" in screen
    assert b"\x1b[2J" not in screen
    first, *_, last = map(json.loads, lines.read_text().splitlines())
    assert (first["results"][0]["estimate"], last["ok"]) == (1234, False)
