"""The table of aims, which the sections fill in and `make bench` prints last."""

from statistics import median

from .figures import print_header, print_row, spread


class Targets:
    def __init__(self):
        self._rows = {}

    def note(self, work, beside, stream, ratios, *, least=None, most=None):
        middle = median(ratios)
        met = middle >= least if most is None else middle <= most
        places = 3 if middle < 0.1 else 2 if middle < 10 else 1
        aim = f"≥ {least}" if most is None else f"≤ {most}"
        cell = spread(ratios, places) + ("" if met else " **missed**")
        self._rows.setdefault((work, beside, aim), {})[stream] = cell

    def report(self):
        streams = list(dict.fromkeys(name for row in self._rows.values() for name in row))
        if streams:
            print_header("ksketch", "beside", "aim", *streams)
        for titles, row in self._rows.items():
            print_row(*titles, *(row.get(name, "") for name in streams))
