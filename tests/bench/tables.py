"""Prints results as the Markdown tables of docs/measurements.md."""

from statistics import median

from .measuring import rates, ratios

COST_HEADINGS = "M/s", "CPU per record or update, ns", "peak memory, MB"


def print_header(*headings):
    print()
    print_row(*headings)
    print("|" + "---|" * len(headings))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def median_and_range(values, places=2):
    return f"{median(values):.{places}f} ({min(values):.{places}f} to {max(values):.{places}f})"


def millions(values, places=2):
    return median_and_range([value / 1e6 for value in values], places)


def print_comparison(title, results):
    """Print a row with two programs' rates and their ratio. `results` comes from `run_rounds`."""
    first_rates, second_rates = map(rates, results.values())
    ratio = median_and_range(ratios(first_rates, second_rates))
    print_row(title, millions(first_rates), millions(second_rates), ratio)


def cost_cells(measurements):
    """Return the cells that go under COST_HEADINGS."""
    rate = median(rates(measurements))
    cpu_ns = median(each.cpu_ns for each in measurements)
    peak_bytes = median(each.peak_bytes for each in measurements)
    places = 1 if rate >= 1e7 else 2 if rate >= 1e5 else 3
    return millions(rates(measurements), places), f"{cpu_ns:,.0f}", f"{peak_bytes / 1e6:,.0f}"
