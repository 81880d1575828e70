"""Saying what a long call is doing. A thread does it, since compilation blocks the caller."""

import sys
import threading
import time
from typing import Self, TextIO

import jax

_QUIET = 2.0  # seconds before anything is shown
_REDRAW = 0.5
_FIRST_LINE = 10.0  # in a log file, where each further line waits three times as long


def _is_watched(stream: TextIO) -> bool:
    """Whether `stream` is a terminal or a notebook."""
    is_notebook = type(stream).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    return is_notebook or bool(getattr(stream, "isatty", bool)())


def _as_clock(seconds: float) -> str:
    minutes, seconds = divmod(int(max(seconds, 0)), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:" * bool(hours) + f"{minutes:02d}:{seconds:02d}"


class Progress:
    """A context that reports on standard error: at once if `shown`, or for None after a while."""

    def __init__(self, name: str, shown: bool | None) -> None:
        self._name, self._shown, self._stream = name, shown, sys.stderr
        self._finished, self._thread = threading.Event(), threading.Thread(target=self._watch)
        self._started, self._width = time.monotonic(), 0
        self.doing("preparing")

    def doing(self, activity: str, total: int = 0) -> None:
        """Begin a stage, of `total` solves if they are counted."""
        self._stage, self._done = (activity, total, time.monotonic()), 0

    def advance(self, count: int) -> None:
        """That many more solves are done."""
        self._done += count

    def _line(self) -> str:
        (activity, total, since), now = self._stage, time.monotonic()
        line = f"{self._name} ({now - self._started:.0f} s): {activity}"
        if not total:
            return line
        left = _as_clock((now - since) * (total / self._done - 1)) if self._done else "?"
        return f"{line}, {self._done / total:.0%} of {total}, {left} left"

    def _write(self, line: str, end: str = "") -> None:
        if _is_watched(self._stream):
            line, self._width = f"\r{line:{self._width}}{end}", len(line)
        else:
            line += "\n"
        try:
            print(line, end="", file=self._stream, flush=True)
        except (OSError, ValueError):  # a closed stream must not cost the result
            self._finished.set()

    def _watch(self) -> None:
        is_watched = _is_watched(self._stream)
        pause = 0 if self._shown else _QUIET if is_watched else _FIRST_LINE
        while not self._finished.wait(pause):
            self._write(self._line())
            pause = _REDRAW if is_watched else max(3 * pause, _FIRST_LINE)

    def __enter__(self) -> Self:
        if self._shown is not False and self._stream is not None and not jax.process_index():
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        if self._thread.ident is None:
            return
        self._thread.join()
        if self._shown:
            self._write(self._line(), "\n")
        elif self._width:
            self._write("", "\r")
