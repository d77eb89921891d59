"""Ends a simulation on Ctrl-C or SIGTERM."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_RETRY_SECONDS = 0.05


@contextmanager
def until_stopped() -> Iterator[None]:
    """The first signal raises KeyboardInterrupt, which ends the block quietly. Later ones let the clean-up finish."""

    def handle_with(handler: Callable[..., None] | signal.Handlers) -> None:
        for number in _SIGNALS:
            signal.signal(number, handler)

    def interrupt(_number: int, _frame: object) -> None:
        handle_with(signal.SIG_IGN)
        raise KeyboardInterrupt

    def interrupt_again(lost: Any) -> None:
        """Python drops an exception that is raised inside a finalizer."""
        if lost.exc_type is KeyboardInterrupt:
            handle_with(interrupt)
            retry.append(threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGINT]))
            retry[-1].start()
        else:
            hook_before(lost)

    retry: list[threading.Timer] = []
    before = {number: signal.signal(number, interrupt) for number in _SIGNALS}
    hook_before, sys.unraisablehook = sys.unraisablehook, interrupt_again
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        for timer in retry:
            timer.cancel()
        sys.unraisablehook = hook_before
        for number, handler in before.items():
            signal.signal(number, handler)
