"""Prints each meter's import and export in mWh, as a third-party parser reads them.

Usage: totals.py nem12|greenbutton FILE
"""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator

from greenbutton_objects.parse import parse_feed
from nemreader import NEMFile

# A meter, a direction and an amount in mWh.
Amount = tuple[str, str, int]


def nem12(path: str) -> Iterator[Amount]:
    directions = {"E": "import", "B": "export"}
    for nmi, streams in NEMFile(path, strict=True).nem_data().readings.items():
        for suffix, readings in streams.items():
            if direction := directions.get(suffix[0]):
                for reading in readings:
                    assert reading.uom == "kWh"
                    yield nmi, direction, round(reading.read_value * 1_000_000)


def greenbutton(path: str) -> Iterator[Amount]:
    watt_hours = 72
    directions = {1: "import", 19: "export"}
    for point in parse_feed(path):
        for series in point.meterReadings:
            if series.readingType.uom.value == watt_hours:
                direction = directions[series.readingType.flowDirection.value]
                for reading in series.intervalReadings:
                    yield point.title, direction, round(reading.value * 1000)


def main() -> None:
    name, path = sys.argv[1:]
    parse = {"nem12": nem12, "greenbutton": greenbutton}[name]
    totals: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for meter, direction, amount in parse(path):
        totals[meter][direction] += amount
    print(json.dumps(totals))


if __name__ == "__main__":
    main()
