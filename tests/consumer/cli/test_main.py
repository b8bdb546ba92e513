"""The commands' exit codes and messages."""

import os
import re

import pytest

from tests.support.apache_kafka import free_ports
from tests.support.commands import ksketch
from tests.support.requirements import require_compiled_kernel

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
