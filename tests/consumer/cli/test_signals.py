"""Stop signals end the process, even as a container's PID 1, which has no default actions."""

import signal
import subprocess
import sys

import pytest

PRELUDE = """
import os, signal, sys
os.getpid = lambda: {pid}
signal.signal(signal.SIGINT, signal.default_int_handler)
"""
WHILE_LOADING = """
sys.addaudithook(
    lambda event, what: event == "import" and what[0] == "numpy" and signal.raise_signal({number})
)
from ksketch.__main__ import main
main()
"""
TWICE = """
from ksketch.cli.signals import on_stop_signal
on_stop_signal(lambda: None)
signal.raise_signal({number})
signal.raise_signal({number})
"""


@pytest.mark.parametrize("program", [WHILE_LOADING, TWICE], ids=["while loading", "twice"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)
@pytest.mark.parametrize("pid", [1, 2])
def test_a_signal_ends_the_process_at_once_and_silently(program, number, pid):
    code = (PRELUDE + program).format(pid=pid, number=int(number))
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=False)
    assert (done.returncode, done.stderr) == (128 + number if pid == 1 else -number, b"")
