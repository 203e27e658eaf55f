"""Modbus meters by pymodbus: modbus_meter.py tcp|rtu-over-tcp|rtu PORT|LINK WATT_HOURS.

Unit 1 is an Eastron SDM, 2 and 3 are SunSpec meters in integers and in floats, and 4 has a
layout of its own. Each has imported WATT_HOURS, and the first three have exported 250 Wh.
"""

import asyncio
import os
import struct
import sys
import tty
from pathlib import Path

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


def block(address: int, data: bytes) -> SimData:
    words = list(struct.unpack(f">{len(data) // 2}H", data))
    return SimData(address, values=words, datatype=DataType.REGISTERS)


def model(number: int, length: int, points: dict[int, bytes]) -> bytes:
    body = bytearray(2 * length)
    for offset, value in points.items():
        body[2 * offset : 2 * offset + len(value)] = value
    return struct.pack(">HH", number, length) + body


def sunspec(meter: bytes) -> SimData:
    inverter = model(1, 65, {48: b"INVERTER"}) + model(103, 50, {})
    models = inverter + model(1, 66, {48: b"METER1"}) + meter + model(0xFFFF, 0, {})
    return block(40000, b"SunS" + models)


def devices(watt_hours: int) -> list[SimDevice]:
    integers = {
        36: struct.pack(">I", 2500),
        44: struct.pack(">I", 10 * watt_hours),
        52: struct.pack(">h", -1),
    }
    floats = {58: struct.pack(">f", 250), 66: struct.pack(">f", watt_hours)}
    blocks = [
        block(0x48, struct.pack(">ff", watt_hours / 1000, 0.25)),
        sunspec(model(203, 105, integers)),
        sunspec(model(213, 124, floats)),
        block(10, struct.pack(">Q", 10 * watt_hours)),
    ]
    return [SimDevice(unit, simdata=[data]) for unit, data in enumerate(blocks, 1)]


def cable(link: Path) -> str:
    """Joins two pseudo-terminals. One is behind `link`, and this returns the other."""
    (near, near_port), (far, far_port) = os.openpty(), os.openpty()
    for source, target in (near, far), (far, near):
        asyncio.get_running_loop().add_reader(source, copy, source, target)
    tty.setraw(far_port)
    link.unlink(missing_ok=True)
    link.symlink_to(os.ttyname(far_port))
    return os.ttyname(near_port)


def copy(source: int, target: int) -> None:
    os.write(target, os.read(source, 4096))


async def main(how: str, where: str, watt_hours: str) -> None:
    meters = devices(int(watt_hours))
    if how == "rtu":
        server = ModbusSerialServer(meters, port=cable(Path(where)))
    else:
        framer = FramerType.SOCKET if how == "tcp" else FramerType.RTU
        address = ("127.0.0.1", int(where))
        server = ModbusTcpServer(meters, address=address, framer=framer)
    await server.serve_forever(background=True)
    print("ready", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
