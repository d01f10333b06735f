"""Ctrl-C and requests to terminate, as exceptions that arrive only where they do no harm."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_SIGNALS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))


def _terminate(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)


@contextlib.contextmanager
def _handled(
    handler: Callable[[int, FrameType | None], None], replaces: Callable[[Any], bool]
) -> Iterator[None]:
    # Only the main thread may set handlers, and only it is ever interrupted.
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    with contextlib.ExitStack() as restore:
        for number in numbers:
            if replaces(previous := signal.getsignal(number)):
                restore.callback(signal.signal, number, previous)
                signal.signal(number, handler)
        yield


def orderly_exit() -> contextlib.AbstractContextManager[None]:
    """Turn each signal that would end the process on the spot into `SystemExit`."""
    return _handled(_terminate, lambda previous: previous is signal.SIG_DFL)


@contextlib.contextmanager
def held_interrupts() -> Iterator[Callable[[], None]]:
    """Hold signals back until the yielded function is called, or the block ends.

    So no command is cut in half, and a second Ctrl-C cannot break off a shutdown.
    """
    pending: dict[int, FrameType | None] = {}

    def deliver() -> None:
        while pending:
            number, frame = pending.popitem()
            if callable(handler := handlers[number]):
                handler(number, frame)

    with orderly_exit():
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        try:
            with _handled(pending.__setitem__, callable):
                yield deliver
        finally:
            deliver()
