"""The last value of a repeated field flag wins, with a warning if the values differ."""

import shlex

import pytest

from ksketch.cli.repeated_flags import warn_about_repeated_flags
from tests.support.commands import parse
from tests.support.decoded import totals


def warnings_of(flags, caplog):
    with parse(["run", *shlex.split(flags)]):
        warn_about_repeated_flags()
    return caplog.messages


def test_the_last_key_field_wins_and_the_warning_shows_a_composite_key_that_works(caplog):
    flags, record = "--key-field from --key-field=b.c", {"from": "x", "b": {"c": "y"}, "delta": 1}
    assert totals([record], f"--format json {flags}") == {"y": 1}
    (warning,) = warnings_of(flags, caplog)
    assert warning.startswith("--key-field was given more than once, and only the last, b.c,")
    advised = warning[warning.index("--key ") :]
    assert totals([record], f"--format json {advised}") == {("x", "y"): 1}


@pytest.mark.parametrize("flag", ["--delta-field", "--minus-field", "--time-field", "--group"])
def test_every_field_flag_gets_the_warning(flag, caplog):
    (warning,) = warnings_of(f"{flag} a --count {flag} b -X x=y", caplog)
    assert warning.startswith(f"{flag} was given more than once")


@pytest.mark.parametrize(
    "flags",
    [
        "--key-field a --key-field a",
        "--key a --key b --where a=1 --where b=2",
        "--key-field a --pattern --key-field --name b",
    ],
)
def test_a_flag_that_loses_nothing_gets_no_warning(flags, caplog):
    assert warnings_of(flags, caplog) == []
