"""The C code passes the tests of arbitrary input, and a fuzz run, under ASan and UBSan."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from hypothesis import strategies as st

from tests.fuzz.run import fuzz
from tests.support import ROOT
from tests.support.requirements import require_program, unavailable

pytestmark = pytest.mark.slow

# Not Python's own flags: with its -fwrapv, a signed overflow would go unreported.
# At -O1 the checks in the unrolled loops take gcc a minute to compile.
FLAGS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Og", "-g1", "-std=c11"]
FLAGS += ["-fvisibility=hidden"]
FLAGS += ["--param=asan-instrumentation-with-call-threshold=0"]  # halves the time to compile
EXTENSIONS = {
    "sketch_core": ["sketch_core/native/*.c"],
    "ksketch/decoding": [
        "ksketch/decoding/native/*.c",
        *(f"sketch_core/native/{name}.c" for name in ("decimal", "ipv4", "xxh64")),
    ],
}
# These run beside every test_arbitrary_*.py.
OTHER_TESTS = [
    "tests/sketch_core/kernel/test_kernels.py",
    "tests/consumer/decoding/test_batch_parser.py",
    "tests/consumer/decoding/test_decoder.py::test_both_ways_of_splitting_a_poll_agree",
]
# An overrun inside Python's own pools of small objects would not be seen, so most tests run with
# those turned off, which halves Python's speed. These tests keep them. They give the C code numpy's
# arrays, whose data is from malloc in any case.
ARRAY_TESTS = [
    "tests/sketch_core/counters/test_arbitrary_counters.py",
    "tests/sketch_core/test_arbitrary_bytes.py",
]
# Parts of the names of tests that run only without the sanitizers. Nearly all of their time is
# Python's, and by gcov they reach no line or branch of C that the others miss.
LEFT_OUT = [
    # The runs of `each_kernel` that call no C.
    "[numpy",
    "numpy]",
    # The store's records. test_arbitrary_bytes.py damages the snapshots that they hold.
    "test_arbitrary_snapshots.py",
    # The formats and settings whose values are parsed by Python and its libraries.
    "(whatever_its_neighbours and (canal or csv or debezium or float or maxwell or regex))",
    "(whatever_its_neighbours and (-each or -expressions or -where))",
    # These have the same parts as "total", and "commit of lists".
    "(any_one_wrong_field_is_rejected_or_usable and (windowed or tables))",
]
FUZZ_RUNS = 300_000

# In the process that runs the tests, because an editable install offers the plain build too.
# Tracing allocations triples the time here, and the plain run of each test checks its memory.
# The plain run also compares the compiled kernel with numpy's, so numpy's is left out here.
PROGRAM = """
import sys, tracemalloc, pytest
from ksketch.decoding import _native as decoding, record_batch
from sketch_core import kernel
from tests.support import kernels
assert kernel.update.__self__.__file__ == sys.argv[1]
assert record_batch.COMPILED and record_batch._native is decoding
assert decoding.__file__ == sys.argv[2]
tracemalloc.start = lambda: None
kernels.on_both_kernels = lambda work: (work(),) * 2
sys.exit(pytest.main(sys.argv[3:]))
"""


def runtime(name):
    printed = subprocess.check_output(["cc", f"-print-file-name={name}.so"], text=True).strip()
    if not Path(printed).is_absolute():
        unavailable(f"needs {name}: install gcc with its sanitizers, as cc")
    return printed


def build(copy, package, patterns):
    library = copy / package / f"_native{sysconfig.get_config_var('EXT_SUFFIX')}"
    options = ["-shared", "-fPIC", f"-I{sysconfig.get_path('include')}", "-o", library]
    sources = [path for pattern in patterns for path in copy.glob(pattern)]
    subprocess.run(["cc", *FLAGS, *options, f"-I{copy}/sketch_core/native", *sources], check=True)
    assert b"__asan_load" in library.read_bytes()
    assert b"__ubsan_handle_" in library.read_bytes()
    return library


def pytest_options(folder):
    # A sanitizer reports on the descriptor and then ends the process, so that is not captured.
    options = ["-x", "-v", "--capture=sys", "--assert=plain", f"--basetemp={folder / 'temporary'}"]
    return [*options, "-k", f"not ({' or '.join(LEFT_OUT)})"]


def test_the_compiled_code_passes_under_the_sanitizers(tmp_path):
    require_program("cc", "gcc")
    runtime("libubsan")
    environment = os.environ | {
        "LD_PRELOAD": runtime("libasan"),
        # Python frees little at its exit, and to record each allocation's stack is slow.
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16",
        "PYTHONPATH": str(tmp_path),
        "KSKETCH_KERNEL": "",
        "OPENBLAS_NUM_THREADS": "1",
        "HYPOTHESIS_STORAGE_DIRECTORY": str(ROOT / ".hypothesis"),
    }
    st.text().validate()  # stores Hypothesis's tables of Unicode, which are slow to make there
    built = shutil.ignore_patterns("*.so")
    for folder in "consumer", "sketch_core", "tests":
        name = "ksketch" if folder == "consumer" else folder
        shutil.copytree(ROOT / folder, tmp_path / name, ignore=built)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    libraries = [build(tmp_path, *extension) for extension in EXTENSIONS.items()]
    arbitrary = sorted(
        str(path.relative_to(ROOT)) for path in ROOT.glob("tests/**/test_arbitrary_*.py")
    )
    assert arbitrary

    tests = [*arbitrary, *OTHER_TESTS]
    with_objects = [test for test in tests if test not in ARRAY_TESTS]
    for allocator, paths in ("malloc", with_objects), ("pymalloc", ARRAY_TESTS):
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM, *libraries, *pytest_options(tmp_path), *paths],
            cwd=tmp_path,
            env=environment | {"PYTHONMALLOC": allocator},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stdout[-4000:] + done.stderr[:4000]


def test_the_batch_parser_passes_a_fuzz_run(tmp_path):
    require_program("cc", "gcc")
    runtime("libasan")
    runtime("libubsan")
    statistics = fuzz(tmp_path, FUZZ_RUNS, seed=1)
    assert statistics["runs"] == FUZZ_RUNS
    assert statistics["edges"] > 1.2 * statistics["first_edges"] > 0
