"""Usage: tls_proxy.py PORT SERVER_PORT CERTIFICATE KEY

An HTTP proxy on loopback. Whatever host a CONNECT names, it answers the TLS handshake itself, and
passes the requests on to the plain server at SERVER_PORT on loopback.
"""

import asyncio
import ssl
import sys


async def copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        while data := await reader.read(65536):
            writer.write(data)
            await writer.drain()
    finally:
        writer.close()


async def main(port: str, server_port: str, certificate: str, key: str) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"CONNECT ")
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        try:
            await writer.start_tls(context)
            from_server, to_server = await asyncio.open_connection("127.0.0.1", int(server_port))
            await asyncio.gather(copy(reader, to_server), copy(from_server, writer))
        except OSError:
            writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", int(port))
    print("ready", flush=True)
    await server.serve_forever()


asyncio.run(main(*sys.argv[1:]))
