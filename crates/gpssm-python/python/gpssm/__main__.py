"""The `gpssm` command."""

import signal
import sys

from gpssm import _native


def main() -> None:
    # Python's own handler would only set a flag, which the command never looks at.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.command(["gpssm", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
