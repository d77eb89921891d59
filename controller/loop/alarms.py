"""Conditions that need an operator. Each clears by itself when its cause goes."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from enum import StrEnum

from controller.loop.journal import Journal
from storage.records import AlarmRecord

log = logging.getLogger(__name__)


class Alarm(StrEnum):
    """docs/daemon.md says what to do about each."""

    BROKER_DISCONNECTED = "broker_disconnected"
    CONSENSUS_MISSED = "consensus_missed"
    DATABASE_FAILED = "database_failed"
    LEVEL_MISSING = "level_missing"
    LIMITS_BROKEN = "limits_broken"
    PEER_SILENT = "peer_silent"
    READING_STALE = "reading_stale"
    SERIES_EXHAUSTED = "series_exhausted"
    SERIES_INVALID = "series_invalid"
    SOLVE_FAILED = "solve_failed"
    SUPERSEDED = "superseded"


class Alarms:
    def __init__(self, site: str, role: str, journal: Journal, still_open: Iterable[AlarmRecord]) -> None:
        self._site, self._role = site, role
        self._journal = journal
        self._open = {(alarm.code, alarm.subject): alarm for alarm in still_open}

    @property
    def codes(self) -> list[str]:
        return sorted({code for code, _ in self._open})

    def set(self, code: Alarm, message: str | None, now: datetime) -> None:
        """Raise an alarm that concerns the whole site, or clear it if there is no message."""
        self.set_each(code, {"": message} if message else {}, now)

    def set_each(self, code: Alarm, messages: Mapping[str, str], now: datetime) -> None:
        """Raise the alarm for each subject in `messages`, and clear it for every other."""
        for key in [key for key in self._open if key[0] == code and key[1] not in messages]:
            self._journal.add(replace(self._open.pop(key), cleared_at=now))
            log.info("Cleared %s", " ".join(key).strip())
        for subject, message in messages.items():
            if (code.value, subject) not in self._open:
                alarm = AlarmRecord(self._site, self._role, code.value, subject, now, None, message)
                self._open[code.value, subject] = alarm
                self._journal.add(alarm)
                log.warning("Alarm %s: %s", code.value, message)
