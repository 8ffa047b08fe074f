"""A TACACS+ server on scapy's codec, with the policy that docs/tacacs.md gives for real servers.

tacacs_server.py HOST PORT [DIRECTORY with ca.pem, server.pem and server.key, for TLS]

It logs to /tmp/tacacs-PORT.jsonl, and misbehaves as /tmp/tacacs-PORT.mode says. Like a strict server, it
answers ERROR to a field that is not printable ASCII. /tmp/tacacs-PORT.json can add to the policy:

    deny              a regex for the command line
    unknown           users who are denied everything
    silent_for        users whose requests get no answer
    profiles          for a user, more attributes in the reply to their login
    error_on, hang_up_on, silent_on
                      a regex for the fields of the requests and records that it mishandles so
"""

import asyncio
import itertools
import json
import logging
import os
import re
import ssl
import sys
from pathlib import Path

from scapy.config import conf
from scapy.contrib import tacacs

logging.getLogger("asyncio").setLevel(logging.ERROR)
conf.max_list_count = 256
sys.setrecursionlimit(20000)
KEY = "made-up-test-key-0123"
HOST, PORT = sys.argv[1], int(sys.argv[2])
TLS = Path(sys.argv[3]) if len(sys.argv) > 3 else None
MODE = Path(f"/tmp/tacacs-{PORT}.mode")
POLICY = Path(f"/tmp/tacacs-{PORT}.json")
CONNECTIONS = itertools.count(1)
CROSS_CHECKS = []
# The denials of the manual's example for tac_plus-ng.
MANUAL = (Path(__file__).parents[2] / "docs/tacacs.md").read_text()
DENIED = re.findall(r"if \(cmd =~ /(.*)/\) deny", MANUAL)


def obfuscate(header, body, key=KEY):
    """scapy before 2.6 would do this by itself only if no flag at all is set."""
    return body if header.flags & 1 else tacacs.obfuscate(body, key, header.session_id, header.version, header.seq)


def arguments(body):
    layer, found = body.payload, []
    while isinstance(layer, tacacs.TacacsPacketArguments):
        found.append(layer.data.decode())
        layer = layer.payload
    return found


def decode(header, obfuscated):
    """None unless the lengths add up, which is how a server notices a wrong key."""
    plain = obfuscate(header, obfuscated)
    fixed = 8 if header.type == 2 else 9
    if fixed + sum(plain[fixed - 4 : fixed + plain[fixed - 1]]) != len(plain):
        return None
    return (tacacs.TacacsAuthorizationRequest if header.type == 2 else tacacs.TacacsAccountingRequest)(plain)


def log(entry):
    with open(f"/tmp/tacacs-{PORT}.jsonl", "a") as file:
        file.write(json.dumps(entry) + "\n")


def policy():
    return json.loads(POLICY.read_text()) if POLICY.exists() else {}


def is_picked(key, text):
    return key in policy() and re.search(policy()[key], text)


def authorize(user, args, mode):
    command = " ".join(arg.split("=", 1)[1] for arg in args if arg.startswith(("cmd=", "cmd-arg=")))
    status, message, returned = 1, "", []
    if mode in ("error", "follow", "deny"):
        status = {"error": 17, "follow": 33, "deny": 16}[mode]
    elif not all(arg.isascii() and arg.isprintable() for arg in args):
        status = 17
    elif user in policy().get("unknown", []) or is_picked("deny", command):
        status = 16
    elif command == "":
        returned = ["priv-lvl=15", *policy().get("profiles", {}).get(user, [])]
    elif any(re.search(pattern, command) for pattern in DENIED):
        status, message = 16, f"not here: {command[:9000]}\x1b[2J\n"
    elif mode == "echo":
        status, returned = 2, args
    elif mode in ("demand", "offer"):
        returned = ["acl=7" if mode == "demand" else "acl*7"]
    lengths = [len(arg) for arg in returned]
    reply = tacacs.TacacsAuthorizationReply(status=status, server_msg=message, arg_len_list=lengths)
    for arg in returned:
        reply /= tacacs.TacacsPacketArguments(data=arg)
    return reply


def respond(request, user, args, mode):
    body = tacacs.TacacsAccountingReply(status=2 if mode == "error" else 1)
    body = authorize(user, args, mode) if request.type == 2 else body
    flags = request.flags & (1 if mode == "one-shot" else 5) | (mode == "cleartext")
    header = tacacs.TacacsHeader(type=request.type, seq=2, flags=flags, session_id=request.session_id)
    header.session_id ^= mode == "other-session"
    header.seq += 2 * (mode == "other-sequence")
    header.type ^= mode == "other-type"
    header.length = 1 << 30 if mode == "oversized" else len(body)
    packet = bytes(header) + obfuscate(header, bytes(body), "another-key" if mode == "wrong-key" else KEY)
    return {"truncated": packet[:-2], "not-tacacs": b"HTTP/1.1 400 Bad Request\r\n\r\n"}.get(mode, packet)


async def send_when_released(writer, packet):
    while not Path("/tmp/release").exists():
        await asyncio.sleep(0.01)
    writer.write(packet)


async def serve(reader, writer):
    connection, held = next(CONNECTIONS), []
    try:
        for served in itertools.count():
            request = tacacs.TacacsHeader(await reader.readexactly(12))
            body = decode(request, await reader.readexactly(request.length))
            if body is None:
                writer.write(respond(request, "", ["service=shell"], "error"))
                break
            mode = MODE.read_text().strip() if MODE.exists() else ""
            if mode == "stale" and served > 0:
                break
            assert bool(request.flags & 1) == bool(TLS), "the UNENCRYPTED flag goes with TLS"
            user, args = body.user.decode(), arguments(body)
            if is_picked("hang_up_on", " ".join(args)):
                break
            if is_picked("silent_on", " ".join(args)) or user in policy().get("silent_for", []):
                continue
            if mode == "dying":
                # The server answers a login request and dies, while a command still waits.
                if "cmd=" in args:
                    writer.write(respond(request, user, args, ""))
                    await writer.drain()
                    os._exit(0)
                continue
            if mode == "restarting":
                # The server answers logins, but drops commands until it has seen two cross-checks.
                if "cmd=" in args:
                    CROSS_CHECKS.append(user)
                elif request.type == 2 and len(CROSS_CHECKS) < 2:
                    break
            if is_picked("error_on", " ".join(args)):
                writer.write(respond(request, user, args, "error"))
                continue
            entry = {
                "call": "authorize" if request.type == 2 else {2: "start", 4: "stop", 8: "update"}[body.flags],
                "user": user,
                "method": body.authen_method,
                "port": body.port.decode(),
                "remote_address": body.rem_addr.decode(),
                "level": body.priv_lvl,
                "args": args,
                "connection": connection,
                "peer": writer.get_extra_info("peername")[0],
            }
            log(entry)
            if request.type == 2 and "cmd-arg=held" in args and "probe" not in args[1]:
                held.append(asyncio.create_task(send_when_released(writer, respond(request, user, args, mode))))
            elif mode != "silent" and (mode, request.type) != ("accounting-only", 2):
                writer.write(respond(request, user, args, mode))
            if mode in ("truncated", "one-shot"):
                break
    except (asyncio.IncompleteReadError, ConnectionError, ssl.SSLError):
        pass
    writer.close()


async def main():
    context = None
    if TLS:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=TLS / "ca.pem")
        context.load_cert_chain(TLS / "server.pem", TLS / "server.key")
        context.verify_mode = ssl.CERT_REQUIRED
    server = await asyncio.start_server(serve, HOST, PORT, ssl=context)
    print("ready", flush=True)
    await server.serve_forever()


asyncio.run(main())
