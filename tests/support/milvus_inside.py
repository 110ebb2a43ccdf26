"""Runs inside the network namespace: starts Milvus, and relays to it from a socket that was opened outside.

Arguments: the data folder and the socket's descriptor. It ends when its standard input closes.
"""

import asyncio
import fcntl
import os
import socket
import struct
import subprocess
import sys
from contextlib import suppress

from milvus import MilvusServer

PORT = 19530
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


async def copy(reader, writer):
    with suppress(OSError):
        while data := await reader.read(1 << 16):
            writer.write(data)
            await writer.drain()
    writer.close()


async def relay(outer_reader, outer_writer):
    inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", PORT)
    # Python 3.11 prints a traceback for each connection that is still open at the end.
    with suppress(asyncio.CancelledError):
        await asyncio.gather(copy(outer_reader, inner_writer), copy(inner_reader, outer_writer))


async def serve(listener):
    await asyncio.start_server(relay, sock=listener)
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)


def main(folder, descriptor):
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, SIOCSIFFLAGS, struct.pack("16sH14x", b"lo", IFF_UP))
    # Milvus locks a file in /run, which would keep a second server from starting.
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/run"], check=True)
    server = MilvusServer()
    server.set_base_dir(folder)
    server.listen_port = PORT
    server.config.set("log.level", "warn")
    server.start()
    asyncio.run(serve(socket.socket(fileno=int(descriptor))))
    server.stop()
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
