"""Prints the rate of `Sketch.update`, for whichever `sketch_core` Python finds.

Its arguments are a file of keys and deltas, the sketch's settings as JSON, and the number of calls
before the one that is timed. With `fresh_keys` among the settings, no call repeats another's keys.
"""

import json
import sys
import time

import numpy as np

from sketch_core import Sketch

keys, deltas = np.load(sys.argv[1])
settings, earlier_calls = json.loads(sys.argv[2]), int(sys.argv[3])
step = 2**32 * settings.pop("fresh_keys", False)
sketch = Sketch(key_type="int", **settings)
for _ in range(earlier_calls):
    sketch.update(keys, deltas)
    keys = keys + step
started = time.perf_counter()
sketch.update(keys, deltas)
rate = len(keys) / (time.perf_counter() - started)
assert sketch.total == (earlier_calls + 1) * deltas.sum()
print(rate, getattr(sketch, "used_bytes", sketch.nbytes))
