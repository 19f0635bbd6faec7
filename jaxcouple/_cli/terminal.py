"""What a person at a terminal needs during a long call: a clock, and a Ctrl-C that works."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator

# Seconds between redraws: the clock shows tenths.
_TICK = 0.1


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """Show `name` and a running clock, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    start, done = time.perf_counter(), threading.Event()

    def draw() -> None:
        line = ""
        while not line or not done.wait(_TICK):
            line = f"{name}: {time.perf_counter() - start:.1f} s"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)

    clock = threading.Thread(target=draw, daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python's own handler waits for compiled code to end."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
