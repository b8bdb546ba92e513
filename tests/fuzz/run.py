"""Builds the fuzzer, writes its first corpus, and runs it."""

import json
import os
import subprocess
from dataclasses import replace

from tests.support import ROOT
from tests.support.batches import (
    ABORT,
    CODECS,
    COMMIT,
    LOG_APPEND_TIME,
    TRANSACTIONAL,
    Batch,
    Entry,
    batch_of,
    encode,
    marker,
)

NATIVE = ROOT / "consumer/decoding/native"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
FLAGS = ["-std=c11", "-O1", "-g1", "-Wall", "-Wextra", "-Werror"]
FLAGS += ["-fno-builtin"]  # AddressSanitizer would not check a memcmp that gcc has inlined
FLAGS += [f"-I{NATIVE}", f"-I{ROOT}/sketch_core/native"]
TRACED = [*SANITIZERS, "-fsanitize-coverage=trace-pc"]
SOURCES = {
    NATIVE / "batch_format.c": TRACED,
    NATIVE / "snappy_blocks.c": TRACED,
    NATIVE / "crc32c.c": SANITIZERS,
    ROOT / "tests/fuzz/batch_target.c": SANITIZERS,
    ROOT / "tests/fuzz/fuzzer.c": [],
}
OPTIONS = bytes([3, 1, 0, 2, 200])  # the struct Options of batch_target.c


def build(folder):
    objects = []
    for source, flags in SOURCES.items():
        objects.append(folder / f"{source.stem}.o")
        subprocess.run(["cc", *FLAGS, *flags, "-c", source, "-o", objects[-1]], check=True)
    program = folder / "fuzzer"
    # With one shared library for each sanitizer, only one of them would save the failed input.
    linking = ["-static-libasan", "-static-libubsan"]
    subprocess.run(["cc", *SANITIZERS, *linking, *objects, "-o", program], check=True)
    return program


def as_the_target_reads(batch):
    """Leave the records of any codec but snappy as they are."""
    if batch.codec in ("snappy", "xerial"):
        return batch
    return replace(batch, payload=batch.records())


def first_corpus():
    """Yield small valid logs that have every feature of the format."""
    entries = [
        Entry(0, None, b"ab" * 40),
        Entry(1, b"", None, timestamp=-1),
        Entry(70, headers=(("name", b"value"), ("", None))),
    ]
    for codec in CODECS:
        written = {"codec": codec, "flags": TRANSACTIONAL}
        yield [batch_of([1], codec=codec)]
        yield [Batch(0, 80, entries, codec)]
        yield [Batch(0, 3), batch_of([4, 6], codec=codec), batch_of([7], codec=codec)]
        yield [
            batch_of([1], producer_id=0, **written),
            batch_of([2], producer_id=1, **written),
            marker(3, 0, ABORT),
            marker(4, 1, COMMIT),
            batch_of([5], producer_id=0, **written),
        ]
    yield [batch_of([n], codec=codec, flags=LOG_APPEND_TIME) for n, codec in enumerate(CODECS)]
    yield [Batch(0, 0, [Entry(0, value=bytes(range(256)) * 3)])]
    yield [batch_of([2**63 - 3, 2**63 - 2])]
    yield [marker(0, 0, ABORT)]
    yield [Batch(0, 0, codec="snappy", payload=b"\x05\0a\x01\x01")]  # copies all earlier output


def fuzz(folder, runs, seed, inputs=()):
    """Return the fuzzer's statistics. If it fails, the input is left in `folder` as "failure"."""
    paths = list(inputs)
    for number, log in enumerate(first_corpus()):
        paths.append(folder / f"input-{number}")
        paths[-1].write_bytes(OPTIONS + encode(map(as_the_target_reads, log)))
    command = [build(folder), str(runs), str(seed), folder / "failure", *paths]
    options = "handle_abort=1:detect_leaks=0:malloc_context_size=0:quarantine_size_mb=4"
    printed = subprocess.check_output(command, env=os.environ | {"ASAN_OPTIONS": options})
    return json.loads(printed)
