"""One panel for each stream: the mean error of each sketch against its memory."""

from matplotlib.figure import Figure

LINES = {
    "Count-Min, 64-bit": ("#d55e00", "-"),
    "Count-Min, 32-bit": ("#d55e00", ":"),
    "Count Sketch, 64-bit": ("#009e73", "-"),
    "Count Sketch, 32-bit": ("#009e73", ":"),
    "auto": ("#0072b2", "-"),
}
COLUMNS = 4


def draw(figures, path):
    """`figures[stream][bytes]` has a figure for each of LINES."""
    rows = -(-len(figures) // COLUMNS)
    page = Figure(figsize=(12, 3 * rows + 0.6), layout="constrained")
    for number, (stream, by_bytes) in enumerate(figures.items(), 1):
        panel = page.add_subplot(rows, COLUMNS, number, title=stream, xlabel="KB")
        kilobytes = [size / 1e3 for size in by_bytes]
        for name, (colour, style) in LINES.items():
            errors = [each[name] for each in by_bytes.values()]
            label, thickness = ("ksketch auto", 2.5) if name == "auto" else (name, 1.3)
            panel.loglog(kilobytes, errors, style, c=colour, lw=thickness, marker=".", label=label)
        panel.set_xticks(kilobytes, [f"{size:,.0f}" for size in kilobytes])
        panel.minorticks_off()
        panel.grid(alpha=0.3)
    page.supylabel("mean absolute error (lower is better)")
    page.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=len(LINES))
    page.savefig(path, dpi=90)
