"""An SSH client that can do what ssh cannot: send a signal, and show how a command ended.

Usage: signal_client.py USER COMMAND [SIGNAL]. The signal is sent after the first line of output.
"""

import asyncio
import sys

import asyncssh


async def main(user, command, signal=None):
    async with asyncssh.connect("localhost", username=user, known_hosts=None, config=None) as connection:
        process = await connection.create_process(command)
        if signal:
            await process.stdout.readline()
            process.send_signal(signal)
        await process.wait()
        name, core_dumped, _, _ = process.exit_signal
        print(name, "core dumped" if core_dumped else "no core")


asyncio.run(main(*sys.argv[1:]))
