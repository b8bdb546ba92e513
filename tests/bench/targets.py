"""Collects each speed ratio with its target, for the last table of `make bench`."""

from statistics import median

from .tables import median_and_range, print_header, print_row


class Targets:
    """A table with a row for each comparison, and a column for each stream."""

    def __init__(self):
        self._rows = {}

    def add(self, ours, theirs, stream, ratios, *, at_least=None, at_most=None, remark=""):
        """Record one comparison's ratios, one per round. Give either `at_least` or `at_most`."""
        middle = median(ratios)
        if at_most is None:
            target = f"≥ {at_least}"
            is_met = middle >= at_least
        else:
            target = f"≤ {at_most}"
            is_met = middle <= at_most
        places = 3 if middle < 0.1 else 2 if middle < 10 else 1
        cell = median_and_range(ratios, places) + ("" if is_met else " **MISS**")
        cell = f"{cell} {remark}".strip()
        self._rows.setdefault((ours, theirs, target), {})[stream] = cell

    def report(self):
        streams = list(dict.fromkeys(name for row in self._rows.values() for name in row))
        if streams:
            print_header("ksketch", "compared with", "target", *streams)
        for first_cells, row in self._rows.items():
            print_row(*first_cells, *(row.get(name, "") for name in streams))
