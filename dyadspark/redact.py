"""Taking credentials out of a job before it is stored or shown."""

from __future__ import annotations

import re
from typing import Any

HIDDEN = "***"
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
    (re.compile(rf"(?i)({_SECRET_NAME}=)[^\s;&'\"`]+"), rf"\1{HIDDEN}"),
    (re.compile(r"(?i)(aes_(?:en|de)crypt\s*\([^,]*,\s*)'[^']*'"), rf"\1'{HIDDEN}'"),
)


def redact(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        if key in ("options", "spark") and all(isinstance(item, str) for item in value.values()):
            return {name: redact(item) if _HARMLESS_SETTING.fullmatch(name) else HIDDEN for name, item in value.items()}
        return {name: redact(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [redact(item) for item in value]
    if isinstance(value, str):
        for pattern, replacement in _PATTERNS:
            value = pattern.sub(replacement, value)
    return value
