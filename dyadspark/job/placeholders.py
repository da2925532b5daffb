"""`${date}`, `${experiment}`, `${inherited}` and `${env:NAME}` in a job file."""

from __future__ import annotations

import os
import re
import secrets
from datetime import date, timedelta
from typing import Any

from dyadspark.errors import InputError, fault
from dyadspark.inputs.sql_text import replaced, tokens
from dyadspark.redact import keep_secret
from dyadspark.spec.metrics import KINDS

# Stands for the name while the YAML is parsed and merged, as only then is the name known.
_MARK = f"experiment{secrets.token_hex(8)}"
_INHERITED = f"inherited{secrets.token_hex(8)}"
_ENV = f"env{secrets.token_hex(8)}"
_SQL_KEYS = {
    "where",
    "sql",
    *(each.sql_key or kind for kind, each in KINDS.items() if each.sql_key or each.is_total),
    "source",
    "target",
    "user",
    "event_id",
    "segments",
    "step",
    "reply",
}
_SQL_KEYS |= {"time", "since", "unit", "variant", "stratum", "cluster", "probability"}
_WORD, _FOLDER = r"\w+", r"\w[\w.\- ]*"


def fill_before_parsing(text: str, run_date: date) -> str:
    """`${date}`, or a number of days from it as in `${date-7}`. The others are only marked."""
    text = re.sub(r"\$\{env:(\w+)\}", rf"{_ENV}\1{_ENV}", text)
    return re.sub(
        r"\$\{date *(?:([+-]) *(\d{1,4}))?\}",
        lambda match: (run_date + timedelta(days=int(match[1] + match[2]) if match[1] else 0)).isoformat(),
        text.replace("${experiment}", _MARK).replace("${inherited}", _INHERITED),
    )


def fill_inherited(text: str, inherited: object, key: str, file: object) -> str:
    """In brackets, so that an OR in it stays inside."""
    if _INHERITED not in text:
        return text
    if key.rpartition(".")[2] != "where" or not isinstance(inherited, str):
        raise InputError(
            f"{file}: {key} has ${{inherited}}, which stands only in a where that replaces another. Remove it."
        )
    return text.replace(_INHERITED, f"({inherited}{chr(10) * ('--' in inherited)})")


def names_experiment(value: object) -> bool:
    return _MARK in str(value)


def as_written(value: object) -> str:
    return re.sub(rf"{_ENV}(\w+?){_ENV}", r"${env:\1}", str(value).replace(_MARK, "${experiment}"))


def fill_environment(value: Any, keys: tuple[str, ...] = ()) -> Any:
    """After the parsing, so that a value may have any character. A channel that is not set only fails to send."""
    if isinstance(value, dict):
        return {as_written(key): fill_environment(item, (*keys, str(key))) for key, item in value.items()}
    if isinstance(value, list):
        return [fill_environment(item, keys) for item in value]

    def filled(match: re.Match[str]) -> str:
        if keys == ("experiment",):
            raise InputError(fault("experiment", " is shown everywhere, so it cannot come from ${env:}. Write it out."))
        if match[1] in os.environ:
            keep_secret(match[1], os.environ[match[1]])
        elif keys != ("notify",):
            raise InputError(fault(".".join(keys), f" needs the environment variable {match[1]}, which is not set."))
        return os.environ.get(match[1], as_written(match[0]))

    return re.sub(rf"{_ENV}(\w+?){_ENV}", filled, value) if isinstance(value, str) else value


def fill_experiment(value: Any, name: str, keys: tuple[str, ...] = ()) -> Any:
    """The name stays text: it cannot end a quotation, leave a folder, or name another table."""
    if isinstance(value, dict):
        if value.get("format") == "jdbc" and isinstance(value.get("sql"), str):
            value = value | {"sql": _in_a_databases_sql(value["sql"], name, ".".join((*keys, "sql")))}
        return {
            str(key).replace(_MARK, name): fill_experiment(item, name, (*keys, str(key))) for key, item in value.items()
        }
    if isinstance(value, list):
        return [fill_experiment(item, name, keys) for item in value]
    if not isinstance(value, str) or _MARK not in value:
        return value
    where = ".".join(keys)
    if _MARK in name or keys == ("experiment",):
        raise InputError("experiment cannot have ${experiment} in it. Leave it out, and the file's name is used.")
    if keys[-1] == "path":
        return _plainly(value, name, _FOLDER, where)
    if keys[-1] == "table" or {"options", "spark"} & set(keys):
        return _plainly(value, name, _WORD, where)
    if keys[-1] in _SQL_KEYS:
        return _in_sql(value, name, where)
    return value.replace(_MARK, name)


def _in_sql(sql: str, name: str, where: str) -> str:
    escaped = re.sub(r"""['"\\$`]""", lambda char: f"\\u{ord(char[0]):04X}", name)
    pieces = ((token, sql[token.start : token.end]) for token in tokens(sql) if token.kind in ("STRING", "IDENTIFIER"))
    quoted = [
        (token, text.replace(_MARK, escaped) if token.kind == "STRING" else _plainly(text, name, _FOLDER, where))
        for token, text in pieces
    ]
    return _plainly(replaced(sql, quoted), name, _WORD, where)


def _in_a_databases_sql(sql: str, name: str, where: str) -> str:
    """Every database reads two quotes as one, but they differ over a backslash."""
    if _MARK not in sql or "\\" in name:
        return _plainly(sql, name, _WORD, where)
    pieces = ((token, sql[token.start : token.end]) for token in tokens(sql) if token.kind == "STRING")
    quoted = [(token, text.replace(_MARK, name.replace("'", "''"))) for token, text in pieces if text.startswith("'")]
    return _plainly(replaced(sql, quoted), name, _WORD, where)


def _plainly(text: str, name: str, allowed: str, where: str) -> str:
    if _MARK in text and not re.fullmatch(allowed, name):
        raise InputError(
            fault(
                where,
                f": the name {name!r} would not stay plain text where ${{experiment}} stands. In a condition, put "
                "it in quotes. Elsewhere, write the value out, or use a name of letters, digits and underscores.",
            )
        )
    return text.replace(_MARK, name)
