"""Reads a series file: a `time` column, then one column for each signal."""

import csv
import io
import math
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.site.errors import InputError
from controller.site.series import Series
from controller.site.text import read_text

_MAX_PROBLEMS = 10


def read_series_file(path: Path, zone: ZoneInfo, repeat: bool = False) -> dict[str, Series]:
    text = read_text(path)
    separator = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}; save it as CSV") from None
    if len(rows) < 3 or rows[0][1][0].lower() != "time":
        raise InputError(f"{path}: needs a first line like 'time,grid/price_per_mwh' and at least two rows of values")
    signals = rows[0][1][1:]
    while signals and not signals[-1]:
        signals.pop()
    if repeated := {signal for signal in signals if signals.count(signal) > 1}:
        raise InputError(f"{path}: line {rows[0][0]}: column '{min(repeated)}' appears twice; keep one")

    table: dict[int, list[float]] = {}
    problems = []
    for line, (stamp, *cells) in rows[1:]:
        try:
            time = _time(stamp, zone)
            if time in table:
                raise ValueError(f"the time {stamp} appears twice; remove one row, or give each its UTC offset")
            if len(cells) < len(signals) or any(cells[len(signals) :]):
                raise ValueError(f"has {len(cells)} values for {len(signals)} columns; give one for each")
            table[time] = [_number(cell, signal) for cell, signal in zip(cells, signals, strict=False)]
        except ValueError as error:
            problems.append(f"{path}: line {line}: {error}")
    if problems:
        more = len(problems) - _MAX_PROBLEMS
        raise InputError(problems[:_MAX_PROBLEMS] + [f"{path}: and {more} more such lines"] * (more > 0))

    times = sorted(table)
    edges = np.array([*times, 2 * times[-1] - times[-2]])
    values = np.array([table[time] for time in times])
    return {signal: Series(edges, values[:, column], repeat) for column, signal in enumerate(signals)}


def _time(text: str, zone: ZoneInfo) -> int:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"'{text}' is not an ISO 8601 time; write it like 2026-07-13T06:00-05:00") from None
    return int((time if time.tzinfo else time.replace(tzinfo=zone)).timestamp())


def _number(text: str, signal: str) -> float:
    try:
        if not text or math.isfinite(float(text)):
            return float(text or "nan")
    except ValueError:
        pass
    raise ValueError(f"{signal}: '{text}' is not a number; write it like 12.5, or leave it empty for a gap")
