"""The package's logger. It is silent unless the caller, or the command line, gives it a handler."""

import logging
import threading

log = logging.getLogger("dyadspark")
# Held while progress is drawn, or while standard error points elsewhere.
terminal_lock = threading.RLock()


def step(message: str, *values: object) -> None:
    """Announces work that may take long."""
    log.info(message, *values, extra={"step": True})
