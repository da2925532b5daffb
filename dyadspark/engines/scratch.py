"""This process's folder for spilled and staged data. It goes when the process ends or, after a kill, with the next."""

from __future__ import annotations

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_PREFIX, _LOCK = "dyadspark-", "held-by-dyadspark"


def scratch_folder() -> str:
    return _folder().name


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    """Its lock is held for as long as this process lives, which tells a later one whether it may be removed."""
    folder = tempfile.TemporaryDirectory(prefix=_PREFIX)
    with suppress(ImportError, OSError):  # not every system has such locks
        import fcntl

        fcntl.flock(os.open(draft := Path(folder.name, "lock"), os.O_CREAT | os.O_WRONLY), fcntl.LOCK_EX)
        draft.rename(draft.with_name(_LOCK))
        for other in Path(folder.name).parent.glob(f"{_PREFIX}*/{_LOCK}"):
            with suppress(OSError), other.open() as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(other.parent)
    return folder


@contextmanager
def removed_on_sigterm() -> Iterator[None]:
    """A scheduler's SIGTERM would otherwise end Python with no clean-up. The caller's own handler is left alone."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _remove_and_end)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _remove_and_end(*_: object) -> None:
    with suppress(OSError):
        # Under a new name, the engine's threads can add no more files to it.
        os.rename(scratch_folder(), ended := f"{scratch_folder()}-ended")
        shutil.rmtree(ended)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)
