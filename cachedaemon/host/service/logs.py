"""A daemon's log: one line for each record, as text or as JSON."""

import json
import logging
import os
import sys
from datetime import UTC, datetime

from cachedaemon.host.failures import debugging, main_cause
from cachedaemon.host.printable import printable


class LineFormatter(logging.Formatter):
    """One line for each record, so that no file or device name can forge another."""

    def format(self, record: logging.LogRecord) -> str:
        line = record.getMessage()
        if record.levelno != logging.INFO:
            line = f"{record.levelname.lower()}: {line}"
        # The journal adds its own time.
        if "JOURNAL_STREAM" not in os.environ:
            line = f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {line}"
        if not record.exc_info or record.exc_info[1] is None:
            return printable(line)
        if debugging():
            lines = [line, *self.formatException(record.exc_info).split("\n")]
            return "\n    ".join(map(printable, lines))
        cause = main_cause(record.exc_info[1])
        return printable(f"{line} ({type(cause).__name__}: {cause})")


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info and record.exc_info[1] is not None:
            cause = main_cause(record.exc_info[1])
            fields["error"] = f"{type(cause).__name__}: {cause}"
            if debugging():
                fields["traceback"] = self.formatException(record.exc_info)
        # A name that is not UTF-8 would be a lone surrogate, which strict readers refuse.
        return json.dumps(
            {k: v.encode(errors="backslashreplace").decode() for k, v in fields.items()}
        )


def log_to_stderr(as_json: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter() if as_json else LineFormatter())
    level = logging.DEBUG if debugging() else logging.INFO
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for chatty in ("aiohttp.access", "asyncio", "watchdog"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
