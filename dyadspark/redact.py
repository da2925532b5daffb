"""Taking credentials out of what is stored or shown, and users' ids out of what is stored."""

from __future__ import annotations

import json
import re
from collections import deque
from typing import Any
from urllib.parse import quote, unquote

HIDDEN = "***"
_secrets: dict[str, str] = {}
_examples: deque[str] = deque(maxlen=10_000)
# A reader option or Spark setting can hold a secret under any name, so only these keep their values.
_HARMLESS_SETTING = re.compile(
    r"(?i)multiLine|escape|quote|mergeSchema|recursiveFileLookup|pathGlobFilter|versionAsOf|timestampAsOf"
    r"|spark\.(master|(driver|executor)\.(memory|cores|instances)|sql\.(shuffle|adaptive|files|ansi)\.[\w.]+)"
)
_SECRET_NAME = r"[\w.-]*(?:password|passwd|pwd|secret|token|credential|(?:api|access|account|private)[_.-]?key)[\w.-]*"
_PATTERNS = (
    # user:password@host, but not a storage container, which Azure writes as container@account
    (
        re.compile(r"(?i)(\b(?!abfss?:|wasbs?:)[a-z][\w+]*://)(?:[^\s'\"`@/:]+:[^\s'\"`]*|[^\s'\"`@/]+)@"),
        rf"\1{HIDDEN}@",
    ),
    (re.compile(r"(://[^\s'\"`?]*\?)[^\s'\"`]*=[^\s'\"`]*"), rf"\1{HIDDEN}"),
    (re.compile(rf"(?i)({_SECRET_NAME}['\"`]?\s*(?:=>|[=:\s])\s*)('[^']*'|\"[^\"]*\")"), rf"\1'{HIDDEN}'"),
    (re.compile(r"(?i)(jdbc:oracle:\w+:)[^\s@/]+/(?:\"[^\"]*\"|\S*)@"), rf"\1{HIDDEN}@"),
    (re.compile(rf"(?i)({_SECRET_NAME}\s*=\s*)\{{(?:[^}}]|\}}\}})*\}}"), rf"\1{HIDDEN}"),
    (re.compile(rf"(?i)({_SECRET_NAME}=)[^\s;&'\"`]+"), rf"\1{HIDDEN}"),
    (re.compile(r"(?i)(aes_(?:en|de)crypt\s*\([^,]*,\s*)'[^']*'"), rf"\1'{HIDDEN}'"),
)


def redact(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        if key in ("options", "spark") and all(isinstance(item, str) for item in value.values()):
            return {name: redact(item) if _HARMLESS_SETTING.fullmatch(name) else HIDDEN for name, item in value.items()}
        return {name: redact(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [HIDDEN if key == "notify" else redact(item) for item in value]
    if isinstance(value, str):
        value = without_secrets(value)
        for pattern, replacement in _PATTERNS:
            value = pattern.sub(replacement, value)
    return value


def keep_secret(name: str, value: str) -> None:
    """From now on, that environment variable's name stands in for its value, also where that is escaped."""
    for form in (
        value,
        value.strip(),
        quote(value, safe=""),
        unquote(value),
        repr(value)[1:-1],
        json.dumps(value)[1:-1],
        *((value.lower(), value.upper(), value.capitalize()) if value[3:] else ()),  # as a format's name is shown
    ):
        _secrets.update({form: f"${{env:{name}}}"} if form else {})


def without_secrets(text: str) -> str:
    """A very short one is hidden only where it stands as a word."""
    forms = sorted((form for form in _secrets if form in text), key=len, reverse=True)
    pattern = "|".join(re.escape(form) if form[3:] else rf"(?<!\w){re.escape(form)}(?!\w)" for form in forms)
    return (
        re.sub(rf"\$\{{env:\w+\}}|{pattern}", lambda match: _secrets.get(match[0], match[0]), text) if forms else text
    )


def only_in_terminal(example: str) -> str:
    """Marks a piece of a message that has users' ids or values from the data, so that `for_storage` leaves it out."""
    _examples.append(example)
    return example


def for_storage(message: str) -> str:
    for example in sorted(filter(None, set(_examples)), key=len, reverse=True):
        message = message.replace(example, "(see the log)")
    return redact(message)
