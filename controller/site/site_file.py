"""Reads the TOML site file, and words its mistakes."""

import tomllib
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from controller.site.config import SiteConfig
from controller.site.errors import InputError, suggestion
from controller.site.text import read_text


def read_site_file(path: Path) -> tuple[SiteConfig | None, list[str]]:
    """The file's problems, and the site that is left without the faulty keys, so that checking can go on."""
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; write a Windows path with / or in single quotes" if "\\" in str(error) or "hex" in str(error) else ""
        raise InputError(f"{path}: is not valid TOML: {error}{hint}") from None
    problems: list[str] = []
    while True:
        try:
            return SiteConfig.model_validate(document), problems
        except ValidationError as invalid:
            errors = invalid.errors()
        # Later rounds only find the gaps that removing faulty keys has left.
        problems = problems or [f"{path}: {describe(error)}" for error in errors]
        removed = [
            _remove(document, error["loc"][: -1 if error["type"] == "missing" else None]) for error in errors[::-1]
        ]
        if not any(removed):
            if "name" in document:
                return None, problems
            document["name"] = "unnamed"


def describe(error: ErrorDetails) -> str:
    place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"]).lstrip(".")
    match error["type"]:
        case "extra_forbidden":
            return f"{place}: unknown key; {suggestion(str(error['loc'][-1]), _keys_at(error['loc'][:-1]))}"
        case "missing":
            return f"{place}: is required; add it"
        case "value_error":
            return f"{place}: {error['msg'].removeprefix('Value error, ')}"
        case "model_type" | "dict_type":
            return f"{place}: should be a table, like {{ key = value }}"
        case "list_type":
            return f"{place}: should be a list; write a list of tables as [[{place}]]"
        case "string_type":
            return f"{place}: should be text; put it in quotes"
    return f"{place}: {error['msg'].removeprefix('Input ')}, not {error['input']!r}"


def _keys_at(place: tuple[int | str, ...]) -> list[str]:
    kind: Any = SiteConfig
    for part in place:
        kind = kind.model_fields[part].annotation if _is_model(kind) else get_args(kind)[-1]
        if not _is_model(kind) and get_origin(kind) not in (dict, list):
            kind = get_args(kind)[0]  # an optional table
    return [field.alias or name for name, field in kind.model_fields.items()]


def _is_model(kind: Any) -> bool:
    return get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)


def _remove(document: Any, place: tuple[int | str, ...]) -> bool:
    try:
        for part in place[:-1]:
            document = document[part]
        del document[place[-1]]
    except (LookupError, TypeError):
        return False
    return True
