"""Reduces an OpenDSS script to the statements that define a circuit.

A script can start programs, load libraries and write files. Nothing in it reaches the engine as it was written:
each statement is parsed, its abbreviations are spelt out, and it is rebuilt from the parts that are known to be harmless.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from controller.site.errors import InputError, suggestion
from controller.site.text import locate, read_text

Parameter = tuple[str | None, str]

_MAX_STATEMENTS = 2_000_000
_TOKEN = re.compile(r"""(!|//)|(=)|("[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+)""")
_PASSED_COMMANDS = {
    *("clear", "calcvoltagebases", "setkvbase", "enable", "disable", "open", "close"),
    *("makebuslist", "reprocessbuses", "setloadandgenkv", "var"),
}
_RESHAPING_COMMANDS = {"allocateloads", "makeposseq", "reduce", "reconductor", "rephase", "remove", "distribute"}
_PASSED_OPTIONS = {
    *("voltagebases", "defaultbasefrequency", "basefrequency", "loadmult", "genmult", "controlmode", "maxcontroliter"),
    *("earthmodel", "allocationfactors", "cfactors", "allowduplicates", "longlinecorrection", "year", "%growth"),
}
_RECORDER_CLASSES = {"monitor", "energymeter", "sensor"}
_SHAPE_CLASSES = {"loadshape", "tshape", "priceshape"}  # a single power flow reads none of their values
_SWITCH_CLASSES = {"swtcontrol", "fuse", "relay", "recloser"}  # elsewhere, `action` saves a file
_LIBRARY_PROPERTIES = {"usermodel", "shaftmodel", "dynadll"}


@dataclass(frozen=True)
class Statement:
    text: str
    origin: str  # the file and line


@dataclass(frozen=True)
class Script:
    path: Path
    statements: tuple[Statement, ...]
    warnings: tuple[str, ...] = ()


def read_script(path: Path) -> Script:
    reader = _Reader()
    reader.read(path, ())
    return Script(path, tuple(reader.statements), tuple(reader.warnings))


@cache
def _vocabulary() -> tuple[list[str], list[str], dict[str, list[str]]]:
    """The engine's commands, options and properties by class, in the order that settles an abbreviation."""
    from dss import DSS

    executive, api = DSS.Executive, DSS._api_util
    schema = json.loads(api.ffi.string(api.lib.DSS_ExtractSchema(api.ctx, False)))
    return (
        [executive.Command(k + 1).lower() for k in range(executive.NumCommands)],
        [executive.Option(k + 1).lower() for k in range(executive.NumOptions)],
        {kind["name"].lower(): [p["name"].lower() for p in kind["properties"]] for kind in schema["classes"]},
    )


def _spell_out(word: str, names: Sequence[str], what: str) -> str:
    word = word.lower()
    match = word if word in names else next((name for name in names if word and name.startswith(word)), None)
    if match is None:
        raise ValueError(f"unknown {what} '{word}'; {suggestion(word, names)}")
    return match


def _parse(line: str) -> list[Parameter]:
    parameters: list[Parameter] = []
    name = None
    for comment, equals, word in _TOKEN.findall(line):
        if comment:
            break
        if equals:
            if not parameters or parameters[-1][0] is not None:
                raise ValueError("an '=' has no name before it or no value after it; correct the line")
            name = parameters.pop()[1]
        else:
            parameters.append((name, word))
            name = None
    return parameters


def _bare(word: str) -> str:
    return word[1:].rstrip("\"')]}").strip() if word[0] in "\"'([{" else word


def _named(parameters: list[Parameter], names: Sequence[str], what: str) -> Iterator[tuple[str, str]]:
    """A value with no name belongs to the name after the previous one."""
    position = -1
    for name, value in parameters:
        position = position + 1 if name is None else names.index(_spell_out(_bare(name), names, what))
        if position >= len(names):
            raise ValueError(f"the value {value} belongs to no {what}; write it as name=value")
        yield names[position], value


class _Reader:
    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self.warnings: list[str] = []
        self._commands, self._options, self._properties = _vocabulary()
        self._active_class = ""
        self._lines_read = 0

    def read(self, path: Path, parents: tuple[Path, ...]) -> None:
        in_comment = False
        for number, line in enumerate(read_text(path).split("\n"), start=1):
            origin = f"{path}: line {number}"
            if in_comment or line.lstrip().startswith("/*"):
                in_comment = "*/" not in line
                continue
            self._lines_read += 1
            try:
                if self._lines_read > _MAX_STATEMENTS:
                    raise ValueError(f"the circuit is longer than the limit of {_MAX_STATEMENTS:,} lines; reduce it")
                parameters = _parse(re.sub(r"^\s*~", "~ ", line))
                text = self._rebuild(parameters, origin, (*parents, path)) if parameters else None
            except InputError:
                raise
            except ValueError as error:
                raise InputError(f"{origin}: {error}") from None
            if text:
                self.statements.append(Statement(text, origin))

    def _rebuild(self, parameters: list[Parameter], origin: str, files: tuple[Path, ...]) -> str | None:
        (name, word), *rest = parameters
        if name is not None:  # Class.name.property=value, or a property of the last element
            element, _, name = name.rpartition(".")
            return self._edit("edit" if element else "more", element, [(name, word), *rest])
        command = _spell_out(word, self._commands, "command")
        if command in ("more", "m", "~"):
            return self._edit("more", "", rest)
        if command in ("new", "edit", "batchedit", "select", "redirect", "compile") and not rest:
            raise ValueError(f"'{command}' needs a name after it")
        if command in ("new", "edit", "batchedit", "select"):
            return self._edit(command, _bare(rest[0][1]), [] if command == "select" else rest[1:])
        if command in ("redirect", "compile"):
            self._redirect(_bare(rest[0][1]), files)
        elif command in ("set", "solve"):
            options = [f"{k}={v}" for k, v in _named(rest, self._options, "option") if k in _PASSED_OPTIONS]
            return " ".join([command, *options]) if options or command == "solve" else None
        elif command in _PASSED_COMMANDS:
            return " ".join([command, *(value if key is None else f"{key}={value}" for key, value in rest)])
        elif command in _RESHAPING_COMMANDS:
            self.warnings.append(f"{origin}: '{command}' is not run; run it in OpenDSS and save the circuit it makes")
        return None

    def _redirect(self, name: str, files: tuple[Path, ...]) -> None:
        target = locate(files[-1].parent, name)
        if not target.is_file():
            target = locate(files[-1].parent, f"{name}.dss")
        if not target.is_file():
            raise ValueError(f"the file '{name}' does not exist; correct the path")
        if any(target.samefile(file) for file in files):
            raise ValueError(f"'{name}' redirects back to itself; remove the loop")
        self.read(target, files)

    def _edit(self, command: str, element: str, parameters: list[Parameter]) -> str | None:
        if "." in element:
            kind, _, name = element.partition(".")
            kind = kind.lower()
            if kind != "circuit" and kind not in self._properties:
                raise ValueError(f"unknown class '{kind}'; {suggestion(kind, self._properties)}")
            self._active_class = "vsource" if kind == "circuit" else kind
        else:
            kind, name = self._active_class, element
        if not kind:
            raise ValueError("there is no element to change yet; begin with 'New Circuit.name'")
        if '"' in name:
            raise ValueError(f"the name {name} holds a quote; rename it")
        head = f'{command} "{kind}.{name}"' if element else command
        if kind in _RECORDER_CLASSES or kind in _SHAPE_CLASSES:
            return head if kind in _SHAPE_CLASSES and command == "new" else None
        kept = []
        for key, value in _named(parameters, self._properties[self._active_class], f"property of {kind}"):
            if key in _LIBRARY_PROPERTIES and _bare(value).lower() not in ("", "none"):
                raise ValueError(f"'{key}' would run a program library; use one of OpenDSS's own models")
            if key != "debugtrace" and (key != "action" or kind in _SWITCH_CLASSES):
                kept.append(f"{key}={value}")
        return " ".join([head, *kept])
