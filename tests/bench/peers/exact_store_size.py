"""Prints the resident memory that a dict or a packed hash table gains by holding so many totals."""

import sys

import numpy as np
from cykhash import Int64toInt64Map
from xxhash import xxh64_intdigest

from tests.bench.measuring import memory_bytes

CHUNK = 10**4


def main(kind, key_count):
    rng = np.random.default_rng(0)
    before = memory_bytes("self", "VmRSS")
    totals = {} if kind == "dict" else Int64toInt64Map(number_of_elements_hint=key_count)
    for start in range(0, key_count, CHUNK):
        amounts = (rng.integers(0, 501, CHUNK) - rng.integers(0, 501, CHUNK)).tolist()
        for number, amount in enumerate(amounts, start):
            key = f"user-{number}"
            totals[key if kind == "dict" else xxh64_intdigest(key.encode()) - 2**63] = amount
    assert len(totals) == key_count
    print(memory_bytes("self", "VmRSS") - before)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
