"""Measures the time, CPU time and memory of a run. It reads /proc, so it needs Linux."""

import os
import time
from pathlib import Path
from typing import NamedTuple


class Measurement(NamedTuple):
    """The result of one program in one round."""

    rate: float  # records or updates per second
    cpu_ns: float  # per record or update, over all threads
    peak_bytes: int  # resident memory
    machine_cpu_ns: float  # the same as cpu_ns, but of all processes, so with the broker's
    seconds: float
    checkpoints: int | None = None  # that ksketch wrote in that time
    lacks_checkpoint: bool = False  # a periodic one


class Stopwatch:
    """Measures a process from the moment that the stopwatch is created."""

    def __init__(self, pid):
        self.pid = pid
        self._cpu_at_start = cpu_seconds(pid)
        self._machine_cpu_at_start = machine_cpu_seconds()
        self._started = time.perf_counter()

    def stop(self, count):
        """Return the measurement of a run that processed `count` records or updates."""
        seconds = time.perf_counter() - self._started
        cpu = cpu_seconds(self.pid) - self._cpu_at_start
        machine_cpu = machine_cpu_seconds() - self._machine_cpu_at_start
        return Measurement(
            rate=count / seconds,
            cpu_ns=1e9 * cpu / count,
            peak_bytes=memory_bytes(self.pid, "VmHWM"),
            machine_cpu_ns=1e9 * machine_cpu / count,
            seconds=seconds,
        )


def run_rounds(rounds, programs):
    """Run the programs in turn, `rounds` times. Return each program's results, by its name.

    Every other round has the reverse order, so that none gains or loses by its place.
    """
    results = {name: [] for name in programs}
    names = list(programs)
    for _ in range(rounds):
        for name in names:
            results[name].append(programs[name]())
        names.reverse()
    return results


def rates(measurements):
    return [measurement.rate for measurement in measurements]


def ratios(ours, theirs):
    """Divide our result by theirs within each round."""
    return [our / their for our, their in zip(ours, theirs, strict=True)]


def time_call(function, *arguments, **options):
    """Call the function. Return the milliseconds that the call took, and its result."""
    started = time.perf_counter()
    result = function(*arguments, **options)
    return 1000 * (time.perf_counter() - started), result


def cpu_seconds(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def machine_cpu_seconds():
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def machine_ticks():
    """Return the clock ticks that a virtual machine's host has stolen, and all clock ticks."""
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return ticks[-1], sum(ticks)


def memory_bytes(pid, field):
    """Return resident memory: the current size for "VmRSS", and the peak for "VmHWM"."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024
