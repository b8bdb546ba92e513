"""A longer fuzz run than the one in the tests."""

import argparse
import subprocess
import sys

from tests.fuzz.run import fuzz
from tests.support import ROOT

parser = argparse.ArgumentParser(prog="make fuzz", description=__doc__)
parser.add_argument("--runs", type=int, default=20_000_000)
parser.add_argument("--seed", type=int, default=2)
parser.add_argument("inputs", nargs="*", help="files to try first, such as an input that failed")
arguments = parser.parse_args()

folder = ROOT / ".cache/fuzz"
folder.mkdir(parents=True, exist_ok=True)
try:
    statistics = fuzz(folder, arguments.runs, arguments.seed, arguments.inputs)
except subprocess.CalledProcessError:
    sys.exit("The fuzz run failed.")
print("{runs:,} runs passed. They took {edges:,} edges of the code.".format(**statistics))
