"""Checks the settings of `csv` and `regex`, whose fields are known before any record is read."""

import re
import warnings
from collections.abc import Sequence

from sketch_core.worker_api import excerpt

from ..errors import SettingsError
from ..expressions.syntax import RECORD, Field, Literal, fields_in
from ..wording import did_you_mean, join_truncated
from .update_rules import UpdateRules

MAX_PATTERN_LENGTH = 2000
_COLUMN_NUMBER = re.compile(r"[1-9][0-9]{0,3}")


def column_index(field: Field, columns: Sequence[str]) -> int | None:
    """Return the index of the column that a field names, by name or by number from 1, or None."""
    name = field.name
    if name in columns:
        return columns.index(name)
    if _COLUMN_NUMBER.fullmatch(name) and (not columns or int(name) <= len(columns)):
        return int(name) - 1
    return None


def check_csv(columns: Sequence[str], delimiter: str | None, rules: UpdateRules) -> None:
    """Raise SettingsError unless the delimiter is usable and every field is a column."""
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise SettingsError(
            f"--delimiter is one character other than a quote, or tab, not {excerpt(delimiter)}"
        )
    for name in columns:
        if name and columns.count(name) > 1:
            raise SettingsError(
                f"--columns has {excerpt(name)} twice; rename one, or leave it empty"
            )
    for rule in rules.all_rules:
        for field in fields_in(rule.node):
            if field.root == RECORD and column_index(field, columns) is None:
                remedy = "name the columns with --columns a,b,c"
                if columns:
                    remedy = f"--columns has {join_truncated(list(map(excerpt, columns)))}"
                raise SettingsError(
                    f"{rule.flag} names {excerpt(field.name)}, which is not a column"
                    f"{did_you_mean(field.name, columns) or '.'} Give a column's number, as in "
                    f"--key-field 1 or record['1'], or its name: {remedy}"
                )
    # Taken as the number that it is, `--delta 3` would add 3 for every row.
    for rule in (*rules.keys, *(rules.deltas if len(rules.deltas) == 1 else ())):
        if isinstance(rule.node, Literal) and type(number := rule.node.value) is int:
            raise SettingsError(
                f"{rule.flag} {number} is the number {number}; for that column, write "
                f"{rule.flag}-field {number}, and to count rows, write --count"
            )


def compile_pattern(pattern: str | None) -> re.Pattern[str]:
    """Compile --pattern, or raise a SettingsError that says where it is wrong."""
    if pattern is None:
        raise SettingsError(
            r"--format regex needs a --pattern, like '(?P<key>\S+) (?P<delta>-?\d+)'"
        )
    if len(pattern) > MAX_PATTERN_LENGTH:
        raise SettingsError(f"--pattern is over {MAX_PATTERN_LENGTH:,} characters; shorten it")
    if grok := re.search(r"%\{[A-Z]\w*(:\w+)*\}", pattern):
        raise SettingsError(rf"--pattern has Grok's {grok[0]}; write a group, like (?P<name>\S+)")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # Python only warns that it misreads [[:digit:]]
            return re.compile(pattern)
    except (re.error, Warning, RecursionError, OverflowError) as error:
        remedy = "it is a regular expression in Python's syntax"
        if re.search(r"\(\?<\w", pattern):
            remedy = "write a named group as (?P<name>...)"
        raise SettingsError(f"--pattern is wrong: {error}; {remedy}") from None


def check_regex(pattern: str | None, rules: UpdateRules) -> None:
    """Raise SettingsError unless the pattern compiles and has a group for every field."""
    groups = list(compile_pattern(pattern).groupindex)
    for rule in rules.all_rules:
        for field in fields_in(rule.node):
            if field.root == RECORD and field.name not in groups:
                listing = join_truncated(groups) or "none; write one as (?P<name>...)"
                raise SettingsError(
                    f"{rule.flag} names {excerpt(field.name)}, which is not a group of --pattern"
                    f"{did_you_mean(field.name, groups) or '.'} Its named groups are: {listing}"
                )
