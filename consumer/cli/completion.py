"""`ksketch completion`, and what click's completion needs mended in each shell.

What the shell offers for a value that the settings check, and click does not.
"""

import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import TypeAlias

import click
from click.shell_completion import (
    BashComplete,
    CompletionItem,
    FishComplete,
    ShellComplete,
    ZshComplete,
    add_completion_class,
)

from ..settings.record_format import FORMATS, installed_formats

Completer: TypeAlias = Callable[[click.Context, click.Parameter, str], list[CompletionItem]]


def starting_with(typed: str, words: Iterable[str]) -> list[CompletionItem]:
    return [CompletionItem(word) for word in words if word.startswith(typed)]


def one_of(*words: str) -> Completer:
    return lambda _, __, typed: starting_with(typed, words)


def formats(_: click.Context, __: click.Parameter, typed: str) -> list[CompletionItem]:
    return starting_with(typed, [*FORMATS, *sorted(installed_formats().names - {*FORMATS})])


def files(_: click.Context, __: click.Parameter, typed: str) -> list[CompletionItem]:
    return [CompletionItem(typed, type="file")]


def folders(_: click.Context, __: click.Parameter, typed: str) -> list[CompletionItem]:
    return [CompletionItem(typed, type="dir")]


_EXAMPLES = """\b
Examples:
  eval "$(ksketch completion bash)"    # in ~/.bashrc
  eval "$(ksketch completion zsh)"     # in ~/.zshrc, after compinit
  ksketch completion fish > ~/.config/fish/completions/ksketch.fish
"""
_BREAK = re.compile("[:=@]+")


@add_completion_class
class _Bash(BashComplete):
    def get_completion_args(self) -> tuple[list[str], str]:
        """Bash cuts localhost:9092 into three words, and two would pass for arguments."""
        args, typed = super().get_completion_args()
        pieces = [*args, typed]
        words = pieces[:1]
        for before, piece in pairwise(pieces):
            if _BREAK.fullmatch(piece) or _BREAK.fullmatch(before):
                words[-1] += piece
            else:
                words.append(piece)
        return words[:-1], words[-1]


class _WholeWords(ShellComplete):
    """For a shell that replaces all of --format=js with what it is offered."""

    def get_completions(self, args: list[str], incomplete: str) -> list[CompletionItem]:
        items = super().get_completions(args, incomplete)
        if flag := re.match("--[^=]+=", incomplete):
            for item in items:
                item.value = flag[0] + item.value
        return items


@add_completion_class
class _Zsh(_WholeWords, ZshComplete):
    # This has _path_files look only at what follows --config=.
    source_template = ZshComplete.source_template.replace(
        "_path_files", "compset -P 1 '--*='; _path_files"
    )


@add_completion_class
class _Fish(_WholeWords, FishComplete):
    # Click's script cuts a description at its first comma, and finds no file after --config=.
    source_template = FishComplete.source_template.replace(
        "string split", "string split --max 1"
    ).replace("__fish_complete_path $metadata[2]", "complete --do-complete \"'' \"(commandline -t)")


_SHELLS = {shell.name: shell for shell in (_Bash, _Zsh, _Fish)}


@click.command(epilog=_EXAMPLES)
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that lets a shell complete ksketch's words.

    It completes commands, flags, their fixed values and paths, and never contacts a broker.
    """
    script = _SHELLS[shell](context.find_root().command, {}, "ksketch", "_KSKETCH_COMPLETE")
    click.echo(script.source().rstrip())
