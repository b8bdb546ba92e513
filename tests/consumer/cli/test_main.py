"""The commands' exit codes and messages, and the demo."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.apache_kafka import free_ports
from tests.support.commands import KSKETCH, ksketch
from tests.support.manual import blocks
from tests.support.requirements import require_compiled_kernel, require_program
from tests.support.waiting import wait_until

NOWHERE = ["-b", "127.0.0.1:1", "-t", "moves"]  # each of these calls fails before it connects


def test_version_says_which_kernel_runs():
    assert (
        "(numpy kernel" in ksketch("--version", env=os.environ | {"KSKETCH_KERNEL": "numpy"}).stdout
    )
    require_compiled_kernel()
    assert "(compiled kernel" in ksketch("--version").stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "-t", "moves"], "give -b HOST:PORT"),
        (["run", *NOWHERE, "--epsilon", "3"], "epsilon must be above 0 and below 1"),
        (["run", *NOWHERE, "--config", "absent.toml"], "cannot read absent.toml"),
        (["run", *NOWHERE, "--listen", "127.0.0.1:0", "-X", "no.such=1"], '"no.such"'),
        (["run", *NOWHERE, "-X", "hunter2"], "KEY=VALUE"),
        (["run", *NOWHERE, "--name", "\x1b[2J"], r"'\x1b[2J' is not valid"),
        (["query", *NOWHERE], "give a query"),
        (["query", *NOWHERE, "pont", "a"], "did you mean 'point'?"),
        (["query", *NOWHERE, "info", "--interval", "1s"], "add --watch"),
        (["query", *NOWHERE, "top", "--last", "5"], "a number and a unit"),
        (["query", *NOWHERE, "top", ""], "top takes one number"),
        (["query", *NOWHERE, "point"], "at least one KEY"),
        (["query", *NOWHERE, "point", "a", "--frsh"], "--fresh"),
        (["query", *NOWHERE, "range", "-1", "-5"], "runs backwards"),
        (["query", *NOWHERE, "info", "--timeout", "1h"], "at most 600 seconds"),
        (["query", "-b", "127.0.0.1:1", "info"], "-t TOPIC, --name or --config"),
    ],
)
def test_a_usage_error_exits_2_with_the_remedy(arguments, message):
    done = ksketch(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "hunter2" not in done.stderr


@pytest.mark.slow
def test_an_unreachable_broker_exits_1_with_the_cause_and_a_flag_overrides_the_environment(
    tmp_path,
):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    environment = os.environ | {"KSKETCH_BOOTSTRAP_SERVER": address, "KSKETCH_LISTEN": "nonsense"}
    done = ksketch("run", "-t", "a", "--listen", "127.0.0.1:0", env=environment, cwd=tmp_path)
    assert done.returncode == 1
    assert f"waiting for Kafka at {address}" in done.stderr
    assert re.search(f"cannot reach Kafka at {address}: .*Connection refused", done.stderr)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_lines_that_the_demo_suggests_work_and_ctrl_c_cleans_up(tmp_path):
    require_program("kcat", "kcat")
    require_program("curl", "curl")
    output, scratch = tmp_path / "output", tmp_path / "scratch"
    scratch.mkdir()
    path = f"{Path(KSKETCH[0]).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"TMPDIR": str(scratch), "PATH": path}
    with (
        output.open("w") as file,
        subprocess.Popen(
            [*KSKETCH, "demo", "--stay"],
            stdout=file,
            stderr=file,
            env=environment,
            start_new_session=True,
        ) as demo,
    ):
        try:
            wait_until(
                lambda: demo.poll() is not None or "0 1439" in output.read_text(), "it stays"
            )
            walkthrough, _, suggestions = output.read_text().partition("try:")
            assert "All 328,521 flights were counted exactly once" in walkthrough
            assert "restored 8 partitions with 602,534 records" in walkthrough
            (shown,) = blocks("README.md", "text")
            assert set(shown.splitlines()) <= set(walkthrough.splitlines())
            assert re.search(r"earliest aircraft.*\n +N952UW +-667 +-667", walkthrough)
            crowded = re.search(r"4,037 keys, 544 columns.*\n +N15910 +(.*)", walkthrough)
            exact, estimate, low, high = map(int, crowded[1].replace(",", "").split())
            assert 0 < low < exact < high
            assert estimate != exact
            assert re.search(r"worst of December.*\n +N\w+ +([0-9,]+) +\1 ", walkthrough)
            assert re.search(
                r"mean error, measured.*textbook bound on the error", walkthrough, re.DOTALL
            )
            before = int(re.findall(r"N15910 +([0-9,]+)", walkthrough)[-1].replace(",", ""))
            _, _, reply, metrics, point, movers, key_range = (
                subprocess.check_output(line, shell=True, text=True, env=environment, timeout=60)
                for line in suggestions.strip().splitlines()
            )
        finally:
            os.killpg(demo.pid, signal.SIGINT)  # as a terminal does
        assert demo.wait(30) == 0
    assert json.loads(reply)["results"][0]["estimate"] == before - 1000
    assert 'ksketch_error_bound{estimator="dual",sketch="aircraft"}' in metrics
    assert f"{before - 1000:,}" in point
    assert "0..1439" in key_range
    assert (
        "from 2013-12-23T00:00:00Z until 2013-12-30T00:00:00Z, "
        "minus the count from 2013-12-16T00:00:00Z until 2013-12-23T00:00:00Z"
    ) in movers
    assert "Traceback" not in output.read_text()
    assert not list(scratch.iterdir())
