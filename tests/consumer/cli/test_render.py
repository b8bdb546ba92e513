"""What reaches a terminal or a log."""

import json
from decimal import Decimal

from ksketch.cli.render import print_json, print_reply
from ksketch.logs import LogThrottle

HOSTILE = "\x1b[2J\x9b1m\u202e[bold]\n\U000e0041"


def reply(*keys, **more):
    amounts = {"estimate": Decimal("-1234.50"), "low": -2000, "high": 7}
    results = [{"key": key, **amounts} for key in keys]
    return {"results": results, "confidence": 0.9932, "estimator": "dual", **more}


def test_a_table_lines_up_and_escapes_control_characters(capsys):
    print_reply("point", reply("\u65e5\u672c", "", {"hex": "ff"}, "\x1b[2J\n"), fresh=True)
    assert capsys.readouterr().out.splitlines() == [
        "key         estimate     low  high",
        "\u65e5\u672c       -1,234.50  -2,000     7",
        '""         -1,234.50  -2,000     7',
        "hex:ff     -1,234.50  -2,000     7",
        r"\x1b[2J\n  -1,234.50  -2,000     7",
        "",
        "Each interval holds with 99.32% confidence (dual).",
    ]


def test_json_keeps_a_hostile_key_whole_and_harmless(capsys):
    print_json(reply(HOSTILE))
    (line,) = capsys.readouterr().out.splitlines()
    assert line.isprintable()
    assert json.loads(line)["results"][0]["key"] == HOSTILE


def test_a_reply_that_leaves_something_out_warns_on_standard_error(capsys):
    print_reply("point", reply("a", missing={"moves": [1, 3]}, rejected=1200), fresh=False)
    printed = capsys.readouterr()
    assert "leaves out moves[1], moves[3]" in printed.err
    assert "Add --fresh to wait for any backlog" in printed.err
    assert "bad records skipped: 1,200" in printed.err
    assert "Warning" not in printed.out


def test_a_throttle_reports_what_it_held_back(caplog):
    now = [0]
    throttle = LogThrottle(burst=2, period=10, clock=lambda: now[0])
    for number in range(7):
        throttle.warn("one kind", "warning %d", number)
    throttle.warn("another", "its own allowance")
    now[0] = 10
    throttle.warn("one kind", "later")
    assert caplog.messages == [
        "warning 0",
        "warning 1",
        "its own allowance",
        "later (5 more like this were not logged)",
    ]
