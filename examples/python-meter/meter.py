"""A small Gridseal meter: it enrols from a join token and sends sealed readings with peas."""

import argparse
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from OpenSSL import SSL

import enrolment
from encoding import Interval, payloads
from journal import Journal
from notation import MeterError
from provider import Provider
from station import Station


def intervals(lines: Iterable[str]) -> Iterator[Interval]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            start, seconds, watt_hours = map(int, line.split(","))
        except ValueError:
            raise MeterError(f"line {number} is not START,SECONDS,WATT_HOURS") from None
        if not (0 <= start < start + seconds < 2**32 and 0 <= watt_hours * 1000 < 2**53):
            raise MeterError(f"line {number} is out of range")
        yield Interval(start, seconds, watt_hours)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    enroll = commands.add_parser("enroll", help="trade a join token for credentials")
    enroll.add_argument("--token", required=True, help="from `gridseal meter add`")
    send = commands.add_parser("send", help="send a file's readings")
    send.add_argument("file", type=Path, help="lines of START,SECONDS,WATT_HOURS")
    send.add_argument("--timeout", type=float, default=60, help="seconds to await an answer")
    for command in (enroll, send):
        command.add_argument("--dir", type=Path, required=True, help="the meter's files")
    arguments = parser.parse_args()

    if arguments.command == "enroll":
        enrolment.enrol(arguments.dir, arguments.token)
        return
    profile = enrolment.load(arguments.dir)
    station = Station(profile, arguments.timeout)
    readings = list(intervals(arguments.file.read_text("utf-8-sig").splitlines()))
    packed = payloads(readings, int(time.time()))
    if profile.series is None:
        for payload in packed:
            station.deliver(payload)
        print(f"{len(readings)} readings acknowledged")
    else:
        journal = Journal(arguments.dir / "journal")
        Provider(profile, profile.series, station, journal).deliver(packed, arguments.timeout)
        print(f"{len(readings)} readings acknowledged, and confirmed by the provider")


if __name__ == "__main__":
    try:
        main()
    except (MeterError, OSError, SSL.Error, ValueError) as error:
        sys.exit(f"error: {error}")
