"""One panel for each stream: errors and intervals against the keys in a column."""

from matplotlib.figure import Figure

from .trials import LOADS

LINES = {
    "textbook": ("±3εV, half-width", "#999999", ":"),
    "width": ("auto's 99% interval, half-width", "#0072b2", ":"),
    "DataSketches, equal bytes": ("DataSketches Count-Min, equal bytes", "#d55e00", "-"),
    "Count Sketch, equal bytes": ("Count Sketch, equal bytes", "#009e73", "-"),
    "Count Sketch, equal shape": ("Count Sketch, equal shape", "#009e73", "--"),
    "auto": ("ksketch auto", "#0072b2", "-"),
}


def draw(figures, path):
    """`figures[stream][load]` has a figure for each of LINES."""
    rows = -(-len(figures) // 3)
    page = Figure(figsize=(10, 3 * rows + 0.8), layout="constrained")
    for number, (stream, by_load) in enumerate(figures.items(), 1):
        panel = page.add_subplot(rows, 3, number, title=stream, xlabel="keys a column")
        for name, (label, colour, style) in LINES.items():
            halves = 2 if style == ":" else 1
            values = [by_load[load][name] / halves for load in LOADS]
            thickness = 2.5 if name == "auto" else 1.3
            panel.loglog(LOADS, values, style, c=colour, lw=thickness, marker=".", label=label)
        panel.set_xticks(LOADS, map(str, LOADS))
        panel.minorticks_off()
        panel.grid(alpha=0.3)
    page.supylabel("mean absolute error, or half-width (lower is better)")
    page.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    page.savefig(path, dpi=90)
