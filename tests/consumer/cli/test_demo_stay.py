"""`ksketch demo --stay`: the walkthrough of the flights, their replay, and what it says to try."""

import json
import os
import re
import signal
import subprocess
import sys
from collections import Counter
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import pytest
from confluent_kafka import Consumer, TopicPartition

from ksketch.cli.demo import replay
from ksketch.cli.demo.embedded_deployment import EmbeddedBroker
from ksketch.cli.demo.flights import Flight, load_airlines, load_flights
from ksketch.errors import KsketchError
from tests.support.commands import KSKETCH
from tests.support.manual import blocks
from tests.support.requirements import require_program
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow

BACKFILLED_FLIGHTS = 10 * 60 * 100


class StayingDemo(NamedTuple):
    process: subprocess.Popen
    output: Path
    page_url: str
    environment: dict[str, str]

    def run_suggestions(self):
        """Run each suggested command as it was printed, and return the outputs."""
        suggestions = self.output.read_text().partition("try:")[2]
        return [
            subprocess.check_output(line, shell=True, text=True, env=self.environment, timeout=60)
            for line in re.findall(r"^  ([^#].*)", suggestions, re.MULTILINE)
        ]

    def get(self, path):
        url = urlsplit(self.page_url + path)
        with closing(HTTPConnection(url.netloc, timeout=60)) as connection:
            connection.request("GET", f"{url.path}?{url.query}".rstrip("?"))
            response = connection.getresponse()
            assert response.status == 200
            return response.read().decode()

    def info(self):
        return json.loads(self.get("query?op=info&fresh=true"))["results"][0]


@contextmanager
def staying_demo(folder, *arguments):
    """Start the demo. Once the block has ended it, check that no process or file is left."""
    require_program("curl", "curl")
    output = folder / "output"
    scratch = folder / "scratch"
    scratch.mkdir()
    path = f"{Path(KSKETCH[0]).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"TMPDIR": str(scratch), "PATH": path}
    command = [*KSKETCH, "demo", "--stay", *arguments]

    def find_address():
        assert process.poll() is None, output.read_text()
        return re.search(r"live page: +(http://127\.0\.0\.1:\d+/)\n", output.read_text())

    with (
        output.open("w") as file,
        subprocess.Popen(
            command, stdout=file, stderr=file, env=environment, start_new_session=True
        ) as process,
    ):
        try:
            page_url = wait_until(find_address, "it prints the page's address", timeout=180)[1]
            yield StayingDemo(process, output, page_url, environment)
            with pytest.raises(ProcessLookupError):
                os.killpg(process.pid, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert "Traceback" not in output.read_text()
    assert not list(scratch.iterdir())


@pytest.fixture
def stock_file(tmp_path):
    file = tmp_path / "stock.csv"
    file.write_text("key,delta\nmug,5\ncup,-2\nmug,4\n")
    return file


def check_walkthrough(output):
    assert "All 328,521 flights were counted exactly once" in output
    assert "restored 8 partitions with 602,534 records" in output
    (shown,) = blocks("README.md", "text")
    assert set(shown.splitlines()) <= set(output.splitlines())
    assert re.search(r"earliest aircraft.*\n +N952UW +-667 +-667", output)
    crowded = re.search(r"4,037 keys, 544 columns.*\n +N15910 +(.*)", output)
    exact, estimate, low, high = map(int, crowded[1].replace(",", "").split())
    assert 0 < low < exact < high
    assert estimate != exact
    assert re.search(r"worst of December.*\n +N\w+ +([0-9,]+) +\1 ", output)
    assert re.search(r"Virgin America, December.*\n +N\d+VA +([0-9,]+) +\1 +\1 +\1\n", output)
    assert re.search(r"mean error, measured.*textbook bound on the error", output, re.DOTALL)


def test_the_flights_keep_coming_the_suggested_lines_work_and_ctrl_c_cleans_up(tmp_path):
    require_program("kcat", "kcat")
    flights = load_flights()
    with staying_demo(tmp_path) as demo:
        check_walkthrough(demo.output.read_text())
        assert demo.get("").startswith("<!doctype html>")

        first = demo.info()["updates"]
        assert first >= BACKFILLED_FLIGHTS
        wait_until(lambda: demo.info()["updates"] > first, "more flights are counted", pause=0.2)

        def holds_the_first_flights():
            """Is false only while a step of the replay has reached some partitions and not all."""
            info = demo.info()
            return info["total"] == sum(flight.delay for flight in flights[: info["updates"]])

        wait_until(holds_the_first_flights, "the total is that of the flights sent", pause=0.2)
        walkthrough_info = json.loads(demo.get("query?op=info&sketch=aircraft&fresh=true"))
        assert walkthrough_info["results"][0]["updates"] == len(flights)

        small_table_top = json.loads(demo.get("query?op=top&sketch=small-table&fresh=true"))
        assert any(result["low"] < result["high"] for result in small_table_top["results"])

        group, movers, key_range, top, metrics, _, _, point = demo.run_suggestions()
        os.killpg(demo.process.pid, signal.SIGINT)  # as a terminal does
        assert demo.process.wait(30) == 0

    airlines = load_airlines()
    assert [airlines[tail] for tail in re.findall(r"\bN\d\w+", group)] == ["JetBlue"] * 5
    assert "minus the count from" in movers
    assert "60..1439" in key_range
    assert json.loads(top)["complete"]
    keys = [result["key"] for result in json.loads(top)["results"]]
    assert [airlines[tail] == airline for airline, tail in keys] == [True] * 3
    assert Counter(re.findall(r'order="(\w+)"', metrics)) == {"largest": 10, "smallest": 10}
    (result,) = json.loads(point)["results"]
    assert 0 < result["low"] <= 9000 <= result["high"]


def test_a_file_is_served_and_sent_only_once_and_sigterm_cleans_up(tmp_path, stock_file):
    with staying_demo(tmp_path, stock_file) as demo:
        assert demo.get("").startswith("<!doctype html>")
        top, _, http_top, metrics = demo.run_suggestions()
        assert (demo.info()["updates"], demo.info()["total"]) == (3, 7)
        demo.process.terminate()
        assert demo.process.wait(30) == 0
    assert re.search(r"mug +9 ", top)
    assert json.loads(http_top)["results"][0]["estimate"] == 9
    assert "ksketch_error_bound{" in metrics


def test_a_worker_that_dies_is_reported(tmp_path, stock_file):
    with staying_demo(tmp_path, stock_file) as demo:
        pid = demo.process.pid
        (worker_pid,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        os.kill(int(worker_pid), signal.SIGKILL)
        assert demo.process.wait(30) == 1
    assert "the worker has stopped" in demo.output.read_text()


def test_the_replay_loops_at_its_rate_and_follows_a_clock_that_jumps(monkeypatch):
    monkeypatch.setattr(replay, "_BACKFILL_MS", 50)
    flights = [Flight(0, "N1", delay) for delay in (7, -2, 0)]
    with EmbeddedBroker() as broker:
        sender = replay.FlightReplay(broker.producer, flights, {"N1": "Mine"})
        for now_ms in (1000, 1015, 1015, 9000, 5000, 5030):
            sender.send_until(now_ms)
        with closing(Consumer({"bootstrap.servers": broker.address, "group.id": "test"})) as reader:
            reader.assign([TopicPartition(replay.REPLAY_TOPIC, number, 0) for number in range(4)])
            records = reader.consume(14, timeout=30)
    times = [*range(950, 1015, 10), *range(8950, 9000, 10), 5010, 5020]
    assert {record.timestamp()[1]: json.loads(record.value()) for record in records} == {
        time: {"airline": "Mine", "aircraft": "N1", "delay": flights[index % 3].delay}
        for index, time in enumerate(times)
    }


def test_a_flight_that_cannot_be_sent_stops_the_replay():
    with EmbeddedBroker() as broker:
        too_long = {"N1": "x" * 2**21}
        with pytest.raises(KsketchError, match=r"the replay .* has stopped: .*too large"):
            replay.FlightReplay(broker.producer, [Flight(0, "N1", 1)], too_long).send_due()


def test_a_signal_that_arrives_in_a_delivery_callback_ends_the_demo_quietly():
    program = """if True:
        from signal import SIGINT, raise_signal
        from ksketch.cli.demo.embedded_deployment import EmbeddedBroker
        from ksketch.cli.signals import exiting_on_stop_signal
        with exiting_on_stop_signal(), EmbeddedBroker() as broker:
            broker.producer.produce("t", b"", on_delivery=lambda *_: raise_signal(SIGINT))
            broker.producer.flush(60)
            print("went on")
    """
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")
