"""The updates that the benchmarks count."""

from functools import cached_property

import numpy as np

from ksketch.cli.demo.flights import load_flights
from sketch_core import Sketch
from tests.support.streams import signed_zipf, totals_array

REAL = "real keys"
ZIPF = "Zipf keys"


class Stream:
    """Update i adds `deltas[i]` to the key numbered `numbers[i]`, whose text is in `names`."""

    def __init__(self, numbers, deltas, names=None):
        self.numbers = numbers
        self.deltas = deltas
        self._names = names
        self.title = REAL if names else ZIPF
        self._sketches = {}

    def __len__(self):
        return len(self.numbers)

    def part(self, start, stop):
        return Stream(self.numbers[start:stop], self.deltas[start:stop], self._names)

    def texts(self, numbers=None):
        numbers = (self.numbers if numbers is None else numbers).tolist()
        return [self._names[n] for n in numbers] if self._names else [f"user-{n}" for n in numbers]

    @cached_property
    def totals(self):
        """The distinct keys' numbers, and the exact total of each."""
        numbers, places = np.unique(self.numbers, return_inverse=True)
        return numbers, totals_array(places, self.deltas, len(numbers))

    def sketch(self, repeats):
        """Return the default sketch of the stream's text keys, after this many passes."""
        if repeats not in self._sketches:
            sketch = Sketch()
            texts = self.texts()
            for _ in range(repeats):
                sketch.update(texts, self.deltas)
            assert sketch.total == repeats * self.deltas.sum()
            self._sketches[repeats] = sketch
        return self._sketches[repeats]


def flights(count):
    """Return the demo's flight delays by aircraft, repeated until there are `count` updates."""
    year = load_flights()
    names, numbers = np.unique([flight.tail_number for flight in year], return_inverse=True)
    delays = np.resize([flight.delay for flight in year], count)
    return Stream(np.resize(numbers, count), delays, names.tolist())


def zipf(count):
    return Stream(*signed_zipf(0, count, 10**6))


def real_and_zipf(count):
    yield REAL, flights(count)
    yield ZIPF, zipf(count)
