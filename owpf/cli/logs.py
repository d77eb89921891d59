"""The log on standard error: our own progress and the libraries' warnings, in UTC."""

import json
import logging
import time
from typing import Literal

LogFormat = Literal["text", "json"]

_TIME = "%Y-%m-%dT%H:%M:%SZ"


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": self.formatTime(record, _TIME),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def log_to_stderr(form: LogFormat = "text") -> None:
    formatter = _JsonLines() if form == "json" else logging.Formatter("%(asctime)s %(levelname)s %(message)s", _TIME)
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(True)
    for package in ("controller", "owpf", "sim", "storage", "telemetry"):
        logging.getLogger(package).setLevel(logging.INFO)
