"""Progress on standard error: a live line in a terminal, and timestamped lines for a scheduler."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dyadspark.log import log, terminal_lock
from dyadspark.redact import redact
from dyadspark.report.formats import printable

HEARTBEAT_SECONDS = 30


class _Progress(logging.Handler):
    """A record marked as a step stays on the live line until the next; any other is printed for good."""

    def __init__(self) -> None:
        super().__init__()
        self.is_terminal = sys.stderr.isatty()
        self._step, self._since, self._reported = "", 0.0, 0.0

    def emit(self, record: logging.LogRecord) -> None:
        text = redact(record.getMessage())
        with terminal_lock:
            self._step = text if getattr(record, "step", False) else ""
            self._since = self._reported = time.monotonic()
            if self.is_terminal and self._step:
                self.tick()
            else:
                self._line(record.levelname, text)

    def tick(self) -> None:
        with terminal_lock:
            now = time.monotonic()
            if self._step and self.is_terminal:
                status = f"{now - self._since:3.0f} s  {self._step.split(' (')[0]}{_tasks()}"
                sys.stderr.write(f"\r\x1b[K{printable(status)[:79]}")
                sys.stderr.flush()
            elif self._step and now - self._reported >= HEARTBEAT_SECONDS:
                self._reported = now
                self._line("INFO", f"{self._step.split(' (')[0]}: {now - self._since:.0f} s so far{_tasks()}")

    def clear(self) -> None:
        with terminal_lock:
            self._step = ""
            if self.is_terminal:
                sys.stderr.write("\r\x1b[K")
                sys.stderr.flush()

    def _line(self, level: str, text: str) -> None:
        if self.is_terminal:
            prefix = "\r\x1b[K" + ("" if level == "INFO" else f"{level.lower()}: ")
        else:
            prefix = f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {level} dyadspark: "
        sys.stderr.write(prefix + "\n".join(map(printable, text.split("\n"))) + "\n")
        sys.stderr.flush()


@contextmanager
def showing_progress(quiet: bool) -> Iterator[None]:
    handler, done = _Progress(), threading.Event()

    def keep_ticking() -> None:
        while not done.wait(0.5):
            handler.tick()

    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.propagate = False
    threading.Thread(target=keep_ticking, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        handler.clear()
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def clear_progress() -> None:
    """Ends the live line, before something else is printed."""
    for handler in log.handlers:
        if isinstance(handler, _Progress):
            handler.clear()


def _tasks() -> str:
    """How far the running stages are. Only classic Spark can tell; elsewhere the time must do."""
    try:
        tracker = sys.modules["pyspark"].SparkContext._active_spark_context.statusTracker()
        stages = [stage for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()) if stage]
    except Exception:  # no context, or one that is just stopping
        return ""
    done, total = sum(stage.numCompletedTasks for stage in stages), sum(stage.numTasks for stage in stages)
    return f", {done:,} of {total:,} tasks" if total else ""
