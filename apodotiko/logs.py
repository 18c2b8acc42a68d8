"""Logs as text or JSON, with signatures and tokens taken out."""

import json
import logging
from datetime import UTC, datetime

from apodotiko.errors import redact


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message = redact(super().format(record))
        if not self._as_json:
            return f"{time} {record.levelname} {message}"
        extras = {name: getattr(record, name) for name in ("namespace", "training", "reason") if hasattr(record, name)}
        return json.dumps({"time": time, "level": record.levelname, "logger": record.name, "message": message} | extras)


def configure_logs(as_json: bool = False, level: int = logging.INFO) -> None:
    """Libraries log warnings only: below that, boto3 prints signed requests and kopf prints every event."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for package in ("apodotiko", "apodotiko_operator", "apodotiko_client", "apodotiko_aggregator"):
        logging.getLogger(package).setLevel(level)
