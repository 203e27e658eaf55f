"""The sections "Sealed items" and "Receipts" of docs/protocol.md."""

import hmac
import time
from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from encoding import NOTICE, RECEIPT, SEALED, item, items, varint, varints
from enrolment import Profile, Series
from journal import Journal
from notation import TAG, MeterError, dh, kdf, mac, point, xor
from station import Station

URGENT, ASKS, SERIES_BITS = 0x80, 0x40, 0x3F
WENT_BACK, GONE = b"\x02", b"\x03"
POLLS = (0.1, 0.2, 0.4, 0.8, 1.6)


class Receipt(NamedTuple):
    next: int
    due: int
    missing: list[range]


class Provider:
    """The meter's conversation with its provider, through a station that it need not trust."""

    def __init__(
        self, profile: Profile, series: Series, station: Station, journal: Journal
    ) -> None:
        self._station, self._journal = station, journal
        self._series_bits = series.id & SERIES_BITS
        shared = dh(profile.key, point(series.provider_key))
        parties = profile.certificate.encoded, series.provider_key
        self._key = kdf("seal/key", shared, *parties, series.id.to_bytes(8))

    def deliver(self, payloads: Iterable[bytes], patience: float) -> None:
        """Returns once the provider has these, and all that was ever sent before."""
        # Ask first: a journal that was restored from an image would use its numbers again.
        self._settle(patience)
        self._send(self._journal.add(payloads))
        self._settle(patience)

    def _settle(self, patience: float) -> None:
        """Acts on receipts until one shows that nothing is missing."""
        journal, pause = self._journal, 0.1
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            receipt = self._ask()
            if receipt is None:
                continue
            if receipt.next > journal.next:
                self._go_on_from(receipt.next)
                continue
            journal.confirmed = receipt.missing[0].start if receipt.missing else receipt.next
            journal.save()
            if journal.confirmed == journal.next:
                return
            for gap in receipt.missing:
                self._send_again(range(gap.start, min(gap.stop, receipt.due)))
            time.sleep(pause)
            pause = min(2 * pause, 10)
        # The provider may have been restored after its clock, and so its counter, ran ahead.
        journal.counter = 0
        journal.save()
        raise MeterError("no receipt from the provider confirms everything: send the file again")

    def _go_on_from(self, number: int) -> None:
        """The journal has gone back in time, so its latest numbers may stand for other items."""
        journal = self._journal
        doubtful = [journal.items.pop(n) for n in sorted(journal.items) if n >= journal.confirmed]
        journal.next = number
        self._send(journal.add([item(NOTICE, WENT_BACK), *doubtful]))

    def _send_again(self, gap: range) -> None:
        for kept, group in groupby(gap, lambda number: number in self._journal.items):
            numbers = list(group)
            if kept:
                self._send(numbers)
            else:
                notice = GONE + varint(numbers[0]) + varint(numbers[-1] + 1)
                self._send(self._journal.add([item(NOTICE, notice)]))

    def _send(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            contents = self._journal.items[number]
            flags = URGENT if contents[0] == NOTICE else 0
            self._station.deliver(self._seal(flags, number, contents))

    def _ask(self) -> Receipt | None:
        # A receipt in the ask's own ack would be an older one.
        self._station.deliver(self._seal(ASKS, self._journal.next, b""))
        for wait in POLLS:
            time.sleep(wait)
            # A full meter would also look for commands here.
            for kind, body in items(self._station.deliver(b"")):
                if kind == RECEIPT and (receipt := self._open(body)):
                    return receipt
        return None

    def _seal(self, flags: int, number: int, contents: bytes) -> bytes:
        head = bytes([flags | self._series_bits]) + varint(number)
        tag = mac(kdf("seal/tag-key", self._key), "seal/tag", head, contents, size=TAG)
        mask = kdf("seal/mask", self._key, tag, size=len(contents)) if contents else b""
        return item(SEALED, head + tag + xor(contents, mask))

    def _open(self, body: bytes) -> Receipt | None:
        """None for a receipt that is forged or replayed."""
        said, tag = body[:-TAG], body[-TAG:]
        expected = mac(kdf("seal/receipt-key", self._key), "seal/receipt", said, size=TAG)
        counter = int.from_bytes(said[1:9])
        if not hmac.compare_digest(tag, expected) or counter <= self._journal.counter:
            return None
        self._journal.counter = counter
        following, due, *bounds = varints(said[9:])
        return Receipt(following, due, list(map(range, bounds[::2], bounds[1::2])))
