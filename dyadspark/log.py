"""The package's logger. It is silent unless the caller, or the command line, gives it a handler."""

import logging

log = logging.getLogger("dyadspark")


def step(message: str, *values: object) -> None:
    """Announces work that may take long."""
    log.info(message, *values, extra={"step": True})
