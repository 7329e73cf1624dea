"""Wait for a database's driver from another thread, since neither Ctrl+C nor a clock can end a call into it."""

import time
from collections.abc import Callable
from threading import Thread
from typing import Generic, TypeVar

Result = TypeVar("Result")

SLICE_SECONDS = 0.2  # On Windows, Ctrl+C is noticed only between waits.


class Call(Generic[Result]):
    """A function that runs in the background. If it never returns, the process can still end."""

    def __init__(self, function: Callable[[], Result]) -> None:
        self._error: BaseException | None = None
        self._thread = Thread(target=self._run, args=(function,), daemon=True)
        self._thread.start()

    def ends_within(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while self._thread.is_alive() and time.monotonic() < deadline:
            self._thread.join(SLICE_SECONDS)
        return not self._thread.is_alive()

    def result(self) -> Result:
        """Return what the function returned, or raise what it raised. It must have ended."""
        if self._error:
            raise self._error
        return self._result

    def _run(self, function: Callable[[], Result]) -> None:
        try:
            self._result = function()
        except BaseException as error:
            self._error = error
