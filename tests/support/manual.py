import io
import re
from contextlib import redirect_stdout

from . import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_example(code):
    """The lines that it prints, and those that the comments on its prints promise."""
    with redirect_stdout(io.StringIO()) as output:
        exec(code, {})
    promised = re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE)
    assert promised
    return output.getvalue().splitlines(), promised
