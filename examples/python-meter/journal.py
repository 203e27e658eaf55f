"""The journal of "Sealed items" in docs/protocol.md: all that is sent, by number."""

import json
from collections.abc import Iterable
from pathlib import Path

from storage import store

# How many of the latest items are kept once they are confirmed.
KEPT = 10_000


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path
        stored = json.loads(path.read_bytes()) if path.exists() else {}
        self.items = {number: bytes.fromhex(text) for number, text in stored.get("items", [])}
        self.next: int = stored.get("next", 0)
        # The last receipt's counter, and the number below which the provider had everything.
        self.counter: int = stored.get("counter", 0)
        self.confirmed: int = stored.get("confirmed", 0)

    def add(self, contents: Iterable[bytes]) -> range:
        """Their numbers, which are on disk when this returns."""
        first = self.next
        for one in contents:
            self.items[self.next] = one
            self.next += 1
        self.save()
        return range(first, self.next)

    def save(self) -> None:
        oldest = min(self.confirmed, self.next - KEPT)
        items = [(number, one.hex()) for number, one in self.items.items() if number >= oldest]
        marks = {"next": self.next, "counter": self.counter, "confirmed": self.confirmed}
        store(self._path, json.dumps({**marks, "items": items}).encode())
