"""Passing on what the library tells: notes to `logging`, warnings, and progress."""

import logging
import sys
import time
import warnings

from gpssm._errors import GpssmWarning

# Progress is shown after this many seconds. In a file it is then a line every ten.
_QUIET = 1.0
_SECONDS_PER_LINE = 10.0


class Listener:
    """Listens for the length of a `with` block. Work with no `activity` shows no progress."""

    def __init__(self, activity: str | None = None) -> None:
        self._activity = activity
        self._warnings: list[str] = []
        self._began = time.monotonic()
        self._is_redrawn = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._due = _QUIET if self._is_redrawn else _SECONDS_PER_LINE
        self._shown = ""

    def note(self, text: str) -> None:
        logging.getLogger("gpssm").info(text)

    def warn(self, text: str) -> None:
        self._warnings.append(text)

    def progress(self, fraction: float) -> None:
        seconds = time.monotonic() - self._began
        if self._activity is None or seconds < self._due:
            return
        line = f"{self._activity}: {fraction:.0%} after {seconds:.0f} s"
        if not self._is_redrawn:
            print(line, file=sys.stderr, flush=True)
            self._due += _SECONDS_PER_LINE
        elif line != self._shown:
            print("\r" + line, end="", file=sys.stderr, flush=True)
            self._shown = line

    def __enter__(self) -> "Listener":
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            print("\r" + " " * len(self._shown) + "\r", end="", file=sys.stderr, flush=True)
        for text in self._warnings:
            # Past this method and gpssm's own, to the user's line.
            warnings.warn(text, GpssmWarning, stacklevel=3)
