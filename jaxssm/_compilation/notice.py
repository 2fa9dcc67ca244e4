"""Telling someone who is waiting that the time goes on compilation."""

import contextlib
import sys
import threading
from collections.abc import Iterator

_SECONDS_BEFORE_NOTICE = 3.0


def is_interactive() -> bool:
    """Whether a person may be watching, in a notebook or a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def notice_if_slow(task: str, kept_on_disk: bool) -> Iterator[None]:
    """Print one line if this context lasts for a few seconds, and a person may be watching."""
    if not is_interactive():
        yield
        return
    later = ", also in a new process" if kept_on_disk else ""
    line = f"jaxssm is compiling {task}. Calls like this one will then be quicker{later}."
    timer = threading.Timer(_SECONDS_BEFORE_NOTICE, print, [line], {"file": sys.stderr})
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
