"""The conditions under which a compiled solver may run."""

import contextlib
import io
import threading
from collections.abc import Iterator

from ..interrupts import watching_interrupts

# Two threads in one integrator crash the interpreter, and redirecting output acts on the whole process.
_ONE_AT_A_TIME = threading.RLock()


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Run a solver alone and silently, and let Ctrl-C stop it."""
    sink = io.StringIO()
    with (
        _ONE_AT_A_TIME,
        watching_interrupts(),
        contextlib.redirect_stdout(sink),
        contextlib.redirect_stderr(sink),
    ):
        yield
