"""Logging that a flood of bad messages cannot turn into a flood of lines."""

import logging
import time
from dataclasses import dataclass
from datetime import UTC, datetime

import orjson

_LINES = 10
_SECONDS = 60.0

log = logging.getLogger("streamsmc")


@dataclass
class _Allowance:
    since: float
    written: int = 0
    suppressed: int = 0


class RateLimit(logging.Filter):
    """Passes ten lines a minute of each kind, and then says how many were left out."""

    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[tuple[str, int, str], _Allowance] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now = time.monotonic()
        kind = (record.pathname, record.lineno, getattr(record, "kind", ""))
        allowance = self._kinds.setdefault(kind, _Allowance(now))
        if now - allowance.since >= _SECONDS:
            if allowance.suppressed:
                record.msg = f"{record.msg} ({allowance.suppressed} more like it were left out)"
            allowance = self._kinds[kind] = _Allowance(now)
        if allowance.written >= _LINES:
            allowance.suppressed += 1
            return False
        allowance.written += 1
        return True


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage().encode(errors="backslashreplace").decode(),
        }
        if hasattr(record, "kind"):
            line["reason"] = record.kind
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return orjson.dumps(line).decode()


def configure(level: str, style: str) -> None:
    """Write to standard error. Libraries are heard from warnings up."""
    handler = logging.StreamHandler()
    text = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_Json() if style == "json" else text)
    handler.addFilter(RateLimit())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    log.setLevel(level.upper())
