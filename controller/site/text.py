"""Finds and decodes text files, however they were saved."""

import codecs
from pathlib import Path

from controller.site.errors import InputError

MAX_FILE_MB = 200
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def locate(folder: Path, name: str) -> Path:
    """The file that `name` would mean on Windows, where slashes and letter case do not matter."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        exact = path / part
        try:
            others = [] if exact.exists() else [p for p in path.iterdir() if p.name.lower() == part.lower()]
        except (OSError, ValueError):
            others = []
        path = others[0] if len(others) == 1 else exact
    return path


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}; check the path")
        if path.stat().st_size > MAX_FILE_MB * 2**20:
            raise InputError(f"{path}: is larger than the limit of {MAX_FILE_MB} MB; check that it is the right file")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its path and permissions") from None


def read_text(path: Path) -> str:
    """The file's text, with every line end as a newline."""
    raw = read_bytes(path)
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: is not text in a known encoding; save it as plain text in UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
            return encoding
    for encoding in ("utf-8", "cp1252"):
        try:
            raw.decode(encoding)
        except UnicodeError:
            continue
        return encoding
    return "latin-1"
