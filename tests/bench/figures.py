from pathlib import Path
from statistics import median


def memory_bytes(pid, field):
    """VmRSS is resident now, and VmHWM at the peak. 0 where there is no /proc."""
    status = Path(f"/proc/{pid}/status")
    return int(status.read_text().split(f"{field}:")[1].split()[0]) * 1024 if status.exists() else 0


def spread(values, places=2):
    middle, least, most = (f"{each(values):.{places}f}" for each in (median, min, max))
    return f"{middle} ({least} to {most})"


def compare(ours, theirs, places=2):
    """Both rates in millions a second, and their ratio within each round."""
    ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
    return [*(spread([r / 1e6 for r in rates]) for rates in (ours, theirs)), spread(ratios, places)]


def print_header(*titles):
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
