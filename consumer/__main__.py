"""The entry point of the `ksketch` command."""

import signal

from .cli.signals import exit_on_signal


def main() -> None:
    """Set up the stop signals, then import the commands and run the one that was named."""
    exit_on_signal(signal.SIGTERM)
    # The imports take most of a second, and Ctrl-C during them should print no traceback.
    original_sigint_handler = signal.getsignal(signal.SIGINT)
    if original_sigint_handler is signal.default_int_handler:
        exit_on_signal(signal.SIGINT)
    from .cli.main import main as command_group

    signal.signal(signal.SIGINT, original_sigint_handler)
    command_group(prog_name="ksketch")


if __name__ == "__main__":
    main()
