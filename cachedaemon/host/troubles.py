"""What is wrong right now, for `stats`. Each trouble is logged when it starts and when it ends."""

import logging

log = logging.getLogger("cachedaemon")


class Troubles:
    def __init__(self) -> None:
        self._current: dict[str, str] = {}

    def set(self, topic: str, text: str | None) -> None:
        if text is None:
            if self._current.pop(topic, None):
                log.info("the %s trouble is over", topic)
        elif self._current.get(topic) != text:
            self._current[topic] = text
            log.warning("%s", text)

    def get(self, topic: str) -> str | None:
        return self._current.get(topic)

    def all(self, but: tuple[str, ...] = ()) -> list[str]:
        return [text for topic, text in self._current.items() if topic not in but]
