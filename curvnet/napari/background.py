"""A background thread that runs one task at a time. A new task cancels the old."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch

Post = Callable[[Callable[[], None]], None]
"""Any thread may hand it a function, which is then called on the main thread."""
Watch = Callable[[str, float | None], None]
"""Gets what is being done, and the share of it that is done if that is known. Once the task is
cancelled, it raises."""


class Cancelled(BaseException):
    """Not an `Exception`, which a file reader would catch and report as a damaged file."""


class BackgroundThread:
    """Its methods are for the main thread, and all that it calls back runs there too.

    Attributes:
        activity: What the task last told its `Watch`, or None while there is none.
    """

    def __init__(
        self, post: Post, changed: Callable[[], None], failed: Callable[[Exception], None]
    ) -> None:
        self._post, self._changed, self._failed = post, changed, failed
        self._pool, self._stop = ThreadPoolExecutor(1, "curvnet"), threading.Event()
        self._last: Future[None] | None = None
        self.activity: tuple[str, float | None] | None = None

    def start(self, name: str, work: Callable[[Watch], Any], done: Callable[[Any], None]) -> None:
        """Cancel the running task, whose callbacks are then dropped, and start `work`."""
        self.cancel()
        self._stop = stop = threading.Event()
        told: tuple[str, float | None] = name, None
        self.activity = told

        def tell(activity: tuple[str, float | None] | None, then: Callable[[], None]) -> None:
            def on_main_thread() -> None:
                if not stop.is_set():
                    self.activity = activity
                    then()
                    self._changed()

            self._post(on_main_thread)

        def watch(text: str, share: float | None) -> None:
            nonlocal told
            if stop.is_set():
                raise Cancelled
            if (text, share) != told:
                tell(told := (text, share), lambda: None)

        def task() -> None:
            try:
                watch(name, None)
                with torch.no_grad():
                    answer = work(watch)
            except Cancelled:
                return
            except Exception as error:
                failure = error
                tell(None, lambda: self._failed(failure))
            else:
                tell(None, lambda: done(answer))

        self._last = self._pool.submit(task)

    def wait(self) -> None:
        """Block until the last task has ended. Only this method may be called from any thread."""
        if self._last is not None:
            self._last.result()

    def cancel(self) -> None:
        """The thread stops when it next calls its `Watch`."""
        self._stop.set()
        self.activity = None
