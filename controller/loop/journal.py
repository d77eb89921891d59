"""Writes the history without ever letting the database stop control."""

from collections import deque
from datetime import datetime, timedelta
from itertools import chain, islice

from storage.records import ReadingRecord, Record
from storage.store import StorageError, Store

MAX_WAITING_READINGS = 200_000
MAX_WAITING_ENTRIES = 5_000
READINGS_PER_WRITE = 20_000  # so that catching up delays no cycle by more than a moment
RETRY_AFTER = timedelta(seconds=30)


class Journal:
    """Records wait in memory until they are written. If too many wait, the oldest are lost."""

    def __init__(self, store: Store) -> None:
        self.failure: str | None = None
        self._store = store
        self._failed_at: datetime | None = None
        self._readings: deque[ReadingRecord] = deque(maxlen=MAX_WAITING_READINGS)
        self._entries: deque[tuple[Record, ...]] = deque(maxlen=MAX_WAITING_ENTRIES)

    def add(self, *records: Record) -> None:
        """Records that are written, or lost, together."""
        self._entries.append(records)

    def add_reading(self, reading: ReadingRecord) -> None:
        self._readings.append(reading)

    def flush(self, now: datetime) -> None:
        """Write some of what waits, unless the last attempt has only just failed."""
        resting = self._failed_at is not None and abs(now - self._failed_at) < RETRY_AFTER
        if (self._entries or self._readings) and not resting:
            self._failed_at = None if self._write() else now

    def close(self) -> int:
        """Write all that waits, and return how many records could not be."""
        while (self._entries or self._readings) and self._write():
            pass
        return len(self._readings) + sum(map(len, self._entries))

    def _write(self) -> bool:
        readings = list(islice(self._readings, READINGS_PER_WRITE))
        try:
            self._store.write(chain(readings, *self._entries))
        except StorageError as error:
            self.failure = str(error)
            return False
        self.failure = None
        self._entries.clear()
        for _ in readings:
            self._readings.popleft()
        return True
