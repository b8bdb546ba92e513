"""Warns about a field flag that is given more than once with different values.

Click keeps the last value of a repeated flag, and scripts rely on that to override a default. But
someone who writes `--key-field a --key-field b` may mean the pair, and would get totals by b alone.
"""

import shlex

import click

from ..expressions.syntax import ARRAY, KAFKA, Field, Node, Operation, normal_form
from ..logs import log
from ..settings.update_rules import RECORD_KEY, field_of_path
from ..wording import printable

_FIELD_FLAGS = ("--key-field", "--delta-field", "--minus-field", "--time-field", "--group")
_VALUES = "ksketch.field_flag_values"  # the key in the context's `meta`


class FieldFlagsCommand(click.Command):
    """A command that remembers every value of its field flags, for `warn_about_repeated_flags`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # Parse once with every option repeatable, and with no checks or callbacks.
        # To click, is_flag=False would mean that the option's value may be left out.
        options = [
            click.Option(
                [*param.opts, f"option{number}"], multiple=True, is_flag=param.is_flag or None
            )
            for number, param in enumerate(self.params)
            if isinstance(param, click.Option)
        ]
        lenient = click.Command(self.name, params=list(options)).make_context(
            self.name, args.copy(), resilient_parsing=True, ignore_unknown_options=True
        )
        ctx.meta[_VALUES] = {
            flag: lenient.params.get(option.name or "") or ()
            for option in options
            for flag in option.opts
            if flag in _FIELD_FLAGS
        }
        return super().parse_args(ctx, args)


def warn_about_repeated_flags() -> None:
    """Log a warning for each such flag of the running `FieldFlagsCommand`."""
    context = click.get_current_context()
    takes_expressions = any("--key" in param.opts for param in context.command.params)
    for flag, values in context.meta[_VALUES].items():
        paths = list(dict.fromkeys(values))
        if len(paths) > 1:
            log.warning(
                "%s was given more than once, and only the last, %s, is used%s",
                flag,
                printable(shlex.quote(values[-1])),
                _alternative(flag, list(map(_field, paths))) if takes_expressions else "",
            )


def _field(path: str) -> Node:
    return Field(KAFKA, ("key",)) if path == RECORD_KEY else field_of_path(path, ())


def _alternative(flag: str, fields: list[Node]) -> str:
    """Return a clause with the expression that uses all of the fields, if there is one."""
    if flag == "--key-field":
        composite = normal_form(Operation(ARRAY, tuple(fields)))
        return f"; for a composite key, give --key {shlex.quote(composite)}"
    if flag == "--delta-field":
        total = " + ".join(map(normal_form, fields))
        return f"; for their sum, give --delta {shlex.quote(total)}"
    return ""
