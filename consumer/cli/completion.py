"""`ksketch completion`, and the functions that complete the values of options.

Click completes only the values whose type it knows. Many of ksketch's options are plain strings
that the settings validate later, so those options name one of the completers here.

The subclasses below fix click's completion for each shell. Importing this module registers them
in place of click's own classes.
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

_EXAMPLES = """\b
Examples:
  eval "$(ksketch completion bash)"    # in ~/.bashrc
  eval "$(ksketch completion zsh)"     # in ~/.zshrc, after compinit
  ksketch completion fish > ~/.config/fish/completions/ksketch.fish
"""
_BASH_WORD_BREAK = re.compile("[:=@]+")


def matching_words(prefix: str, words: Iterable[str]) -> list[CompletionItem]:
    """Return a completion for each word that starts with `prefix`."""
    return [CompletionItem(word) for word in words if word.startswith(prefix)]


def choice_completer(*choices: str) -> Completer:
    """Return a completer that offers these choices."""
    return lambda _, __, prefix: matching_words(prefix, choices)


def complete_format(_: click.Context, __: click.Parameter, prefix: str) -> list[CompletionItem]:
    """Offer the built-in record formats, and then those that installed packages add."""
    custom_formats = sorted(installed_formats().names - set(FORMATS))
    return matching_words(prefix, [*FORMATS, *custom_formats])


def complete_file(_: click.Context, __: click.Parameter, prefix: str) -> list[CompletionItem]:
    """Tell the shell to complete a file's path itself."""
    return [CompletionItem(prefix, type="file")]


def complete_folder(_: click.Context, __: click.Parameter, prefix: str) -> list[CompletionItem]:
    """Tell the shell to complete a folder's path itself."""
    return [CompletionItem(prefix, type="dir")]


@add_completion_class
class _Bash(BashComplete):
    """Completion for bash, which splits words at `:`, `=` and `@`."""

    def get_completion_args(self) -> tuple[list[str], str]:
        """Rejoin the words that bash has split, and return the finished words and the last one.

        Bash splits localhost:9092 into three words, and click would take two of them for arguments.
        """
        args, incomplete = super().get_completion_args()
        pieces = [*args, incomplete]
        words = pieces[:1]
        for previous_piece, piece in pairwise(pieces):
            if _BASH_WORD_BREAK.fullmatch(piece) or _BASH_WORD_BREAK.fullmatch(previous_piece):
                words[-1] += piece
            else:
                words.append(piece)
        return words[:-1], words[-1]


class _WholeWordComplete(ShellComplete):
    """Completion for a shell that replaces the whole of `--format=js`, and not only the value."""

    def get_completions(self, args: list[str], incomplete: str) -> list[CompletionItem]:
        """Return click's completions, each with any `--flag=` prefix put back."""
        items = super().get_completions(args, incomplete)
        if flag_prefix := re.match("--[^=]+=", incomplete):
            for item in items:
                item.value = flag_prefix.group() + item.value
        return items


@add_completion_class
class _Zsh(_WholeWordComplete, ZshComplete):
    """Completion for zsh, with a script in which `_path_files` skips a `--config=` prefix."""

    source_template = ZshComplete.source_template.replace(
        "_path_files", "compset -P 1 '--*='; _path_files"
    )


@add_completion_class
class _Fish(_WholeWordComplete, FishComplete):
    """Completion for fish, with two fixes to click's script.

    Click's script cuts a description at its first comma, and finds no file after `--config=`.
    """

    source_template = FishComplete.source_template.replace(
        "string split", "string split --max 1"
    ).replace("__fish_complete_path $metadata[2]", "complete --do-complete \"'' \"(commandline -t)")


_SHELLS = {shell.name: shell for shell in (_Bash, _Zsh, _Fish)}


@click.command(epilog=_EXAMPLES)
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that sets up Tab completion in a shell.

    The script completes commands, options, fixed choices and paths. It never contacts a broker.
    """
    root_command = context.find_root().command
    shell_completion = _SHELLS[shell](root_command, {}, "ksketch", "_KSKETCH_COMPLETE")
    click.echo(shell_completion.source().rstrip())
