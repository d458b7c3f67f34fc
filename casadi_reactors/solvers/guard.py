"""The conditions under which a compiled solver may run."""

import contextlib
import io
import signal
import threading
from collections.abc import Iterator
from types import FrameType

# Two threads in one integrator crash the interpreter, and redirecting output acts on the whole process.
_ONE_AT_A_TIME = threading.RLock()


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Run a solver alone and silently, and raise the ``KeyboardInterrupt`` that CasADi would swallow."""
    sink = io.StringIO()
    with _ONE_AT_A_TIME, _interruptible(), contextlib.redirect_stdout(sink), contextlib.redirect_stderr(sink):
        yield


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    raised: list[BaseException] = []

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except BaseException as interrupt:
            raised.append(interrupt)
            raise

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if raised:
            raise raised[0] from None
