from statistics import median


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
