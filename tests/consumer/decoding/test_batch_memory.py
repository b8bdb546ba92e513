"""A batch that would take too much memory is refused, in a process that has little to spare."""

import subprocess
import sys

import pytest

from ksketch.decoding.batch_parser import MAX_BATCH_BYTES, MAX_BATCH_RECORDS
from tests.support.batches import CODECS, COMPRESSED, Batch, Entry, unsigned_varint
from tests.support.requirements import require_compiled_kernel


@pytest.fixture(autouse=True)
def _compiled():
    require_compiled_kernel()


def bomb(codec):
    """Return a payload that expands to more than the child process below can allocate."""
    size = 2 * MAX_BATCH_BYTES
    if codec == "snappy":
        return unsigned_varint(size + 1) + b"\0\0" + bytes([63 << 2 | 2, 1, 0]) * (size // 64)
    return CODECS[codec][1](bytes(2**22)) * (size // 2**22)


UNDER_A_MEMORY_CAP = """
import pathlib, resource, sys
from ksketch.decoding.batch_parser import CorruptBatchError, parse_batches
for path in sys.argv[2:]:
    data = pathlib.Path(path).read_bytes()
    mapped = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    allowed = int(sys.argv[1]) + len(data)
    resource.setrlimit(resource.RLIMIT_AS, (mapped + allowed, resource.RLIM_INFINITY))
    try:
        print(list(parse_batches("events[3]", data, 0, ())))
    except CorruptBatchError as error:
        print(error)
"""


def errors_under_a_memory_cap(folder, batches, allowed_bytes):
    paths = [folder / str(number) for number in range(len(batches))]
    for path, batch in zip(paths, batches, strict=True):
        path.write_bytes(bytes(batch))
    command = [sys.executable, "-c", UNDER_A_MEMORY_CAP, str(allowed_bytes), *paths]
    return subprocess.check_output(command, text=True).splitlines()


def test_a_batch_that_expands_past_the_limit_is_refused_under_a_memory_cap(tmp_path):
    batches = [Batch(0, 0, codec=codec, count=1, payload=bomb(codec)) for codec in COMPRESSED]
    assert errors_under_a_memory_cap(tmp_path, batches, MAX_BATCH_BYTES + 32 * 2**20) == [
        "the record batch at offset 0 of events[3] expands to over 256 MiB, which is the batch "
        "fetcher's limit. Read it with `--fetcher librdkafka`, and have its producer send smaller "
        "batches"
    ] * len(COMPRESSED)


def test_a_claimed_record_count_takes_no_memory_under_a_memory_cap(tmp_path):
    batches = [
        Batch(0, 2**31 - 1, [Entry(0)], codec, count=count)
        for count in (MAX_BATCH_RECORDS, MAX_BATCH_RECORDS + 1)
        for codec in ("none", "lz4")
    ]
    errors = errors_under_a_memory_cap(tmp_path, batches, 32 * 2**20)
    assert ["record count does not match" in error for error in errors] == [1, 1, 0, 0]
    assert ["has over 5,000,000 records" in error for error in errors] == [0, 0, 1, 1]
