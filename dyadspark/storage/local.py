"""Runs in a local folder, where one rename replaces a run's results."""

from __future__ import annotations

import os
import secrets
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from dyadspark.errors import DyadsparkError, InputError
from dyadspark.inputs.paths import is_uri
from dyadspark.storage.folders import FolderStore


class LocalStore(FolderStore):
    replaces_by_rename = True

    def __init__(self, root: str) -> None:
        super().__init__(str(Path(root)))

    def check(self) -> None:
        _check_folder(Path(self.root), "output")

    def names(self, folder: str) -> list[str]:
        try:
            return os.listdir(folder)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def content(self, path: str) -> bytes:
        return Path(path).read_bytes()

    def put(self, path: str, content: bytes, like: str | None) -> None:
        try:
            _write_and_rename(Path(path), content, like)
        except OSError as error:
            raise DyadsparkError(
                f"cannot write {path}: {error.strerror}. Check that folder's rights and free space."
            ) from None

    def delete(self, path: str, older_than: float | None = None) -> None:
        with suppress(FileNotFoundError):
            if older_than is None or time.time() - os.stat(path).st_mtime > older_than:
                os.unlink(path)


def check_page(path: Path) -> None:
    if is_uri(str(path)) or path.is_dir():
        raise InputError(f"--html is {path}; give the name of a local file, such as report.html.")
    if not path.exists():
        _check_folder(path.parent, "--html")
    elif not os.access(path, os.W_OK):
        raise InputError(f"--html: {path} is read-only. Choose another name.")


def write_page(path: Path, page: str) -> str:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"--html: cannot write {path}: {error.strerror}.") from None
    return str(path)


def _check_folder(folder: Path, setting: str) -> None:
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{setting}: cannot write under {folder}: {error.strerror}.") from None


def _write_and_rename(path: Path, content: bytes, like: str | None) -> None:
    """The path has its old content or its new one at every moment. Readers skip the dot-named draft."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    with open(draft, "wb") as file:
        if like:
            with suppress(OSError):  # it has gone, or is of a group that this user is not in
                shutil.copymode(like, draft)
                os.chown(draft, -1, os.stat(like).st_gid)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    if draft.read_bytes() != content:
        raise DyadsparkError(f"{draft} did not read back as it was written, so {path} was left as it is.")
    os.replace(draft, path)
