import subprocess
import sys

KSKETCH = [sys.executable, "-m", "ksketch"]


def ksketch(*arguments, **options):
    """Run the command to its end. Whatever else happens, it must not print a traceback."""
    done = subprocess.run(
        [*KSKETCH, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def kcat(address, *arguments, lines=()):
    text = "".join(f"{line}\n" for line in lines)
    command = ["kcat", "-b", address, *arguments]
    return subprocess.check_output(command, input=text, text=True, timeout=60)
