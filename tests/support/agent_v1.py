"""Both ends of tacacsrs.agent.v1 on grpcio. The messages are encoded here by their field numbers,
so that nothing is shared with the product, not even its .proto file.

agent_v1.py serve ADDRESS     logs to /tmp/agent_v1.jsonl; /tmp/agent_v1.mode sets its behaviour
agent_v1.py authorize ADDRESS USER [NAME=VALUE]...
agent_v1.py account ADDRESS USER COMMAND [ARG]...
agent_v1.py exit ADDRESS USER STATUS COMMAND [ARG]...     reports an exit to sessionwrapper.v1.Authority
"""

import json
import sys
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

SERVICE = "tacacsrs.agent.v1.TacacsAgent"


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def encode(*fields):
    message = b""
    for number, value in fields:
        if isinstance(value, int):
            message += varint(number << 3) + varint(value)
        else:
            value = value.encode() if isinstance(value, str) else value
            message += varint(number << 3 | 2) + varint(len(value)) + value
    return message


def decode(message):
    stream, fields = iter(message), defaultdict(list)

    def number(first):
        return first if first < 128 else first & 127 | number(next(stream)) << 7

    for first in stream:
        key, value = number(first), number(next(stream))
        fields[key >> 3].append(bytes(next(stream) for _ in range(value)) if key & 7 else value)
    return fields


def text(fields, number):
    return b"".join(fields[number]).decode()


def attribute(message):
    fields = decode(message)
    return text(fields, 1) + ("=" if fields[2] else "*") + text(fields, 3)


def encode_attribute(word):
    name, value = word.split("=", 1)
    return encode((1, name), (2, 1), (3, value))


def log(call, fields, **more):
    entry = {"call": call, "user": text(fields, 1), "port": text(fields, 2), **more}
    with open("/tmp/agent_v1.jsonl", "a") as file:
        file.write(json.dumps({**entry, "remote_address": text(fields, 3)}) + "\n")


def authorization(message, context):
    fields = decode(message)
    args = [attribute(arg) for arg in fields[5]]
    log("authorization", fields, level=sum(fields[4]), args=args, context=sum(fields[6]))
    mode = Path("/tmp/agent_v1.mode")
    mode = mode.read_text().strip() if mode.exists() and args[1] != "cmd=" else "pass"
    if "forbidden" in args[1]:
        return encode((1, encode((2, 16), (3, "not on this server\x1b[2J\n"))))
    if mode == "hang":
        threading.Event().wait()
    if mode == "internal":
        context.abort(grpc.StatusCode.INTERNAL, "broken")
    return {
        "pass": encode((1, encode((1, "python"), (2, 1)))),
        "garbage": b"\xff\xff\xff",
        "empty": b"",
        "unknown-status": encode((1, encode((2, 99)))),
        "retriable": encode((2, encode((1, "try later"), (3, 1)))),
        "final": encode((2, encode((1, "never")))),
        # The later form: category, phase, delivery and retry advice.
        "unavailable": encode((2, encode((1, "no server"), (4, 3), (5, 4), (6, 1), (7, 2)))),
        "deadline": encode((2, encode((1, "no reply"), (4, 5), (5, 5), (6, 2), (7, 1)))),
        "invalid": encode((2, encode((1, "too long"), (4, 2), (5, 2), (6, 1), (7, 1)))),
        "error": encode((1, encode((2, 17)))),
        "follow": encode((1, encode((2, 33)))),
        "demand": encode((1, encode((2, 1), (4, encode_attribute("acl=7"))))),
    }[mode]


def accounting(message, _context):
    fields = decode(message)
    log("accounting", fields, command=text(fields, 4), args=[arg.decode() for arg in fields[5]])
    return encode((1, encode((2, 1))))


def serve(address):
    calls = {"Authorization": authorization, "Accounting": accounting}
    handlers = {name: grpc.unary_unary_rpc_method_handler(call) for name, call in calls.items()}
    server = grpc.server(ThreadPoolExecutor(16), [grpc.method_handlers_generic_handler(SERVICE, handlers)])
    server.add_insecure_port(address)
    server.start()
    print("ready", flush=True)
    server.wait_for_termination()


def call(address, name, user, *fields):
    channel = grpc.insecure_channel(address, options=[("grpc.default_authority", "localhost")])
    request = encode((1, user), (2, "tty7"), (3, "192.0.2.9"), *fields)
    reply = decode(channel.unary_unary(f"/{SERVICE}/{name}")(request, timeout=60))
    if reply[2]:
        error = decode(reply[2][0])
        facts = [sum(error[number]) for number in range(4, 8)]
        print(json.dumps({"error": text(error, 1), "retriable": bool(error[3]), "facts": facts}))
    else:
        response = decode(reply[1][0])
        print(json.dumps({"status": sum(response[2]), "message": text(response, 3)}))


def report_exit(address, user, status, command, args):
    channel = grpc.insecure_channel(address, options=[("grpc.default_authority", "localhost")])
    ended = encode((1, 7), (2, status), (3, 2500), (4, command), *((5, arg) for arg in args))
    request = encode((2, encode((1, "by-hand"), (2, user))), (3, encode((1, 8), (10, ended))))
    next(channel.stream_stream("/sessionwrapper.v1.Authority/Attach")(iter([request]), timeout=60))


def ask_as_a_supervisor(address, user, revision, command):
    channel = grpc.insecure_channel(address, options=[("grpc.default_authority", "localhost")])
    login = encode((1, "by-hand"), (2, user), (20, revision))
    request = encode((2, login), (4, encode((1, 1), (4, encode((1, command))))))
    reply = next(channel.stream_stream("/sessionwrapper.v1.Authority/Attach")(iter([request]), timeout=60))
    verdict = decode(decode(reply)[2][0])
    print(json.dumps({"decision": sum(verdict[1]), "message": text(verdict, 5)}))


match sys.argv[1:]:
    case ["ask", address, user, revision, command]:
        ask_as_a_supervisor(address, user, int(revision), command)
    case ["serve", address]:
        serve(address)
    case ["authorize", address, user, *args]:
        call(address, "Authorization", user, (4, 1), *((5, encode_attribute(arg)) for arg in args), (6, 1))
    case ["account", address, user, command, *args]:
        call(address, "Accounting", user, (4, command), *((5, arg) for arg in args))
    case ["exit", address, user, status, command, *args]:
        report_exit(address, user, int(status), command, args)
    case _:
        sys.exit(__doc__)
