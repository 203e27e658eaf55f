"""The London households' bills for 2013, worked out with no code of Gridseal's.

Usage: bills.py READINGS.csv [PRICES.csv]. Without prices, the time-of-use tariff applies.
"""

import csv
import json
import sys
from collections import defaultdict
from datetime import UTC, datetime
from decimal import ROUND_HALF_UP, Decimal
from zoneinfo import ZoneInfo

LONDON = ZoneInfo("Europe/London")


def pence(amount: Decimal) -> Decimal:
    return amount.quantize(Decimal("0.01"), ROUND_HALF_UP)


def time_of_use(wall: datetime) -> tuple[str, Decimal]:
    if (wall.hour, wall.minute) >= (23, 30) or (wall.hour, wall.minute) < (6, 30):
        return "night", Decimal("0.0713")
    if wall.weekday() < 5 and 16 <= wall.hour < 19:
        is_winter = not (3, 15) < (wall.month, wall.day) < (10, 1)
        return "peak", Decimal("0.3987" if is_winter else "0.2455")
    return "standard", Decimal("0.14228")


def rows(path: str) -> list[dict[str, str]]:
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def main(readings: str, price_list: str | None = None) -> None:
    listed = {
        datetime.fromisoformat(row["utc"]): Decimal(row["price"]) / 1000
        + Decimal("0.031")
        for row in (rows(price_list) if price_list else [])
    }
    homes: dict[str, dict[str, Decimal]] = defaultdict(lambda: defaultdict(Decimal))
    for row in rows(readings):
        start = datetime.fromisoformat(row["tstp"][:19]).replace(tzinfo=UTC)
        wall = start.astimezone(LONDON)
        if wall.year == 2013:
            band, price = ("dynamic", listed[start]) if listed else time_of_use(wall)
            homes[row["LCLid"]][band] += Decimal(row["energy_kWh"]) * price

    bills = {}
    for home, bands in homes.items():
        items = {band: pence(amount) for band, amount in bands.items()}
        items["standing_charge"] = pence(365 * Decimal("0.2741"))
        items["tax"] = pence(sum(items.values()) * Decimal("0.05"))
        bills[home] = {**items, "total": sum(items.values())}
    json.dump(bills, sys.stdout, default=str)


if __name__ == "__main__":
    main(*sys.argv[1:])
