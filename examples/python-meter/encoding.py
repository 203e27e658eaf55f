"""Varints, the little of protobuf that enrolment needs, and payloads."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from notation import MeterError

# The most that a sealed item holds. A record holds 95.
MAX_PAYLOAD = 75
INTERVALS, ORIGIN, SEALED, NOTICE, RECEIPT = 1, 7, 8, 9, 10


def varint(number: int) -> bytes:
    encoded = bytearray()
    while number >= 0x80:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*encoded, number])


def _take_varint(data: bytes) -> tuple[int, bytes]:
    number = 0
    for index, byte in enumerate(data[:10]):
        number |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return number, data[index + 1 :]
    raise MeterError("a number is cut short")


def varints(data: bytes) -> Iterator[int]:
    while data:
        number, data = _take_varint(data)
        yield number


def field(number: int, value: bytes | int) -> bytes:
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    return varint(number << 3 | 2) + varint(len(value)) + value


class Message:
    """The fields of a protobuf message, by number. Of a repeated field it keeps the last."""

    def __init__(self, data: bytes) -> None:
        self._fields: dict[int, bytes] = {}
        self.integers: dict[int, int] = {}
        while data:
            key, data = _take_varint(data)
            match key & 7:
                case 0:
                    self.integers[key >> 3], data = _take_varint(data)
                case 1:
                    data = data[8:]
                case 2:
                    length, data = _take_varint(data)
                    self._fields[key >> 3], data = data[:length], data[length:]
                case 5:
                    data = data[4:]
                case _:
                    raise MeterError("a protobuf message is malformed")

    def __contains__(self, number: int) -> bool:
        return number in self._fields

    def __getitem__(self, number: int) -> bytes:
        if number not in self._fields:
            raise MeterError(f"a protobuf message lacks field {number}")
        return self._fields[number]


def item(kind: int, body: bytes) -> bytes:
    return bytes([kind, len(body)]) + body


def items(payload: bytes) -> Iterator[tuple[int, bytes]]:
    while len(payload) >= 2:
        end = 2 + payload[1]
        yield payload[0], payload[2:end]
        payload = payload[end:]


class Interval(NamedTuple):
    """Energy imported in `seconds` from the Unix time `start`."""

    start: int
    seconds: int
    watt_hours: int


def payloads(intervals: Iterable[Interval], loaded: int) -> Iterator[bytes]:
    """One run to a payload, for as long as the intervals adjoin and there is room."""
    # An origin with the time of loading, so that the provider can tell this from a resend.
    origin = item(ORIGIN, b"\x04" + loaded.to_bytes(4))
    run, follows = b"", (0, 0)
    for start, seconds, watt_hours in intervals:
        value = varint(watt_hours)
        if run and ((start, seconds) != follows or 2 + len(origin + run + value) > MAX_PAYLOAD):
            yield origin + item(INTERVALS, run)
            run = b""
        if not run:
            # Import, actual; scale 3, since the unit on the wire is the mWh.
            run = b"\x00\x03" + start.to_bytes(4) + varint(seconds)
        run += value
        follows = (start + seconds, seconds)
    if run:
        yield origin + item(INTERVALS, run)
