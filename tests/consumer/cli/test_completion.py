"""What Tab offers in a shell."""

import shlex
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from ksketch.cli.main import main
from tests.support.commands import KSKETCH, in_process


def offered(line, shell="bash"):
    """Return the completions that click's protocol gives for the last word of the line."""
    words = f"ksketch {line}".split(" ")
    environment = {
        "_KSKETCH_COMPLETE": f"{shell}_complete",
        "COMP_WORDS": " ".join(words),
        "COMP_CWORD": words[-1] if shell == "fish" else str(len(words) - 1),
    }
    done = CliRunner().invoke(main, env=environment, prog_name="ksketch", catch_exceptions=False)
    assert (done.exit_code, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("co", "config completion"),
        ("config ", "check"),
        ("completion ", "bash zsh fish"),
        ("run --log-", "--log-format --log-level"),
        ("run --log-format ", "text json"),
        ("run --format p", "packed protobuf"),
        ("run --format = ms", "msgpack"),  # as bash splits --format=ms
        ("run --key-format i", "int64 int32"),
        ("run --epsilon x -X y --nonsense --on-bad-record ", "skip dead-letter fail"),
        ("config check --key-type i", "int ip ipv4"),
        ("query -b localhost : 9092 -t moves in", "inner_product info"),
        ("query --at-least x top --order s", "smallest"),
        ("query point in", ""),
    ],
)
def test_commands_flags_and_their_values_are_offered(line, words):
    assert sorted(offered(line)) == sorted(f"plain,{word}" for word in words.split())


@pytest.mark.parametrize(
    "line",
    [
        "run --config a",
        "run -F a",
        "run --restore-from a",
        "config check a",
        "demo a",
        "produce -b localhost : 9092 a",
        "inspect a",
        "merge b a",
        "export -o a",
    ],
)
def test_a_path_is_left_to_the_shell(line):
    assert offered(line) == ["file,a"]


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_a_flag_that_is_joined_to_its_value_is_kept(shell):
    assert "--log-format=json" in " ".join(offered("run --log-format=j", shell))


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_no_half_typed_line_fails(shell):
    line = "query -b 'h:1' -X \"a=b\" --confidence=2 --help --at-least = \\: range -5 -- -x"
    for end in range(len(line) + 1):
        offered(line[:end], shell)
    assert "_KSKETCH_COMPLETE" in in_process("completion", shell).stdout


def test_the_script_completes_in_bash():
    program = shlex.quote(str(Path(KSKETCH[0]).with_name("ksketch")))
    script = in_process("completion", "bash").stdout + (
        "COMP_WORDS=(ksketch query -b localhost : 9092 qu) COMP_CWORD=6\n"
        f'_ksketch_completion {program}; echo "${{COMPREPLY[@]}}"'
    )
    assert subprocess.check_output(["bash", "-c", script], text=True, timeout=60) == "quantile\n"
