"""The `ksketch` command's entry."""

import signal


def main() -> None:
    # The imports take most of a second, and Ctrl-C during them should print no traceback.
    handler = signal.getsignal(signal.SIGINT)
    if handler is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from .cli.main import main as commands

    signal.signal(signal.SIGINT, handler)
    commands(prog_name="ksketch")


if __name__ == "__main__":
    main()
