"""Varints, the little of protobuf that enrolment needs, and runs of readings."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from notation import MeterError

MAX_PAYLOAD = 95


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
    raise MeterError("a protobuf message is cut short")


def field(number: int, value: bytes) -> bytes:
    return varint(number << 3 | 2) + varint(len(value)) + value


class Message:
    """The string, bytes and message fields of a protobuf message, by number."""

    def __init__(self, data: bytes) -> None:
        self._fields: dict[int, bytes] = {}
        while data:
            key, data = _take_varint(data)
            match key & 7:
                case 0:
                    _, data = _take_varint(data)
                case 1:
                    data = data[8:]
                case 2:
                    length, data = _take_varint(data)
                    self._fields[key >> 3], data = data[:length], data[length:]
                case 5:
                    data = data[4:]
                case _:
                    raise MeterError("a protobuf message is malformed")

    def __getitem__(self, number: int) -> bytes:
        if number not in self._fields:
            raise MeterError(f"a protobuf message lacks field {number}")
        return self._fields[number]


class Interval(NamedTuple):
    """Energy imported in `seconds` from the Unix time `start`."""

    start: int
    seconds: int
    watt_hours: int


def payloads(intervals: Iterable[Interval]) -> Iterator[bytes]:
    """One run to a payload, for as long as the intervals adjoin and there is room."""
    run, follows = b"", (0, 0)
    for start, seconds, watt_hours in intervals:
        value = varint(watt_hours)
        if run and ((start, seconds) != follows or 2 + len(run + value) > MAX_PAYLOAD):
            yield bytes([1, len(run)]) + run
            run = b""
        if not run:
            # Import, actual; scale 3, since the unit on the wire is the mWh.
            run = b"\x00\x03" + start.to_bytes(4) + varint(seconds)
        run += value
        follows = (start + seconds, seconds)
    if run:
        yield bytes([1, len(run)]) + run
