"""A pymodbus server for the daemon to poll: `server.py KEY FRAMING`.

KEY is the bus's key in a config, such as `udp`.
It prints where it serves, and ends when its standard input closes.
"""

import asyncio
import os
import sys
import tty

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer, ModbusUdpServer
from pymodbus.simulator import DataType, SimData, SimDevice


def device() -> SimDevice:
    """Unit 17. Its values are encoded by pymodbus, and differ in each table."""
    coils = [SimData(0, values=[True, False] * 8, datatype=DataType.BITS)]
    inputs = [SimData(0, values=[False] * 9 + [True] * 7, datatype=DataType.BITS)]
    holding = [
        SimData(100, values=2301, datatype=DataType.UINT16),
        SimData(101, values=-775, datatype=DataType.INT32),
        SimData(103, values=-12.5, datatype=DataType.FLOAT32),
        SimData(105, values=2**64 - 1, datatype=DataType.UINT64),
        SimData(109, values="PEER-1", datatype=DataType.STRING),
    ]
    measured = [
        SimData(100, values=-52, datatype=DataType.INT16),
        SimData(101, values=0.1, datatype=DataType.FLOAT64),
    ]
    return SimDevice(17, (coils, inputs, holding, measured))


def null_modem() -> tuple[str, str]:
    """The paths of two pseudo-terminals, each of which hears the other."""
    (one, one_port), (other, other_port) = os.openpty(), os.openpty()
    tty.setraw(one_port)
    tty.setraw(other_port)
    loop = asyncio.get_running_loop()
    loop.add_reader(one, lambda: os.write(other, os.read(one, 512)))
    loop.add_reader(other, lambda: os.write(one, os.read(other, 512)))
    return os.ttyname(one_port), os.ttyname(other_port)


async def start(link: str, framing: str) -> str:
    framer = FramerType.SOCKET if framing == "tcp" else FramerType(framing)
    if link == "serial":
        ours, theirs = null_modem()
        serial = ModbusSerialServer(device(), framer=framer, port=ours, baudrate=9600)
        await serial.serve_forever(background=True)
        return theirs
    kind = ModbusUdpServer if link == "udp" else ModbusTcpServer
    server = kind(device(), framer=framer, address=("127.0.0.1", 0))
    await server.serve_forever(background=True)
    bound: object = server.transport
    if isinstance(bound, asyncio.Server):
        return f"127.0.0.1:{bound.sockets[0].getsockname()[1]}"
    assert isinstance(bound, asyncio.BaseTransport)
    return f"127.0.0.1:{bound.get_extra_info('sockname')[1]}"


async def main() -> None:
    print(await start(sys.argv[1], sys.argv[2]), flush=True)
    await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(main())
