"""A client of the SSH agent that does what ssh never would. The first argument chooses what."""

import base64
import contextlib
import ctypes
import os
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

from cryptography.hazmat.primitives.serialization import load_ssh_private_key

REPLIES = {5: "refused", 6: "ok", 12: "listed", 14: "signed", 28: "failed"}


def string(data):
    return struct.pack(">I", len(data)) + data


def connect(path=None):
    agent = socket.socket(socket.AF_UNIX)
    agent.connect(path or os.environ["SSH_AUTH_SOCK"])
    return agent


def receive(agent):
    try:
        length = agent.recv(4, socket.MSG_WAITALL)
    except ConnectionError:
        return b""
    return length and agent.recv(int.from_bytes(length, "big"), socket.MSG_WAITALL)


def ask(agent, frame):
    try:
        agent.sendall(string(frame))
    except ConnectionError:
        return "closed"
    reply = receive(agent)
    return REPLIES[reply[0]] if reply else "closed"


def public_key(path):
    return base64.b64decode(Path(path).read_text().split()[1])


def sign_request(data=b"anything"):
    return b"\x0d" + string(public_key("/etc/ssh/authorized_keys")) + string(data) + bytes(4)


def login_request(session, user=b"git"):
    fields = [string(session), b"\x32", string(user), string(b"ssh-connection"), string(b"publickey"), b"\x01"]
    return sign_request(b"".join(fields) + string(b"ssh-ed25519") + string(public_key("/etc/ssh/authorized_keys")))


def bind_request(host, session, forwarding=False, signer=None):
    """The hosts' keys are in /tmp/hosts."""
    key = load_ssh_private_key(Path("/tmp/hosts", signer or host).read_bytes(), None)
    signature = string(b"ssh-ed25519") + string(key.sign(session))
    fields = [b"session-bind@openssh.com", public_key(f"/tmp/hosts/{host}.pub"), session, signature]
    return b"\x1b" + b"".join(map(string, fields)) + bytes([forwarding])


def wait_until(condition):
    while not condition():
        time.sleep(0.01)


def sign():
    print(ask(connect(), sign_request()))


def log_in(*hops):
    """Signs a login to the last host, by way of the others."""
    agent = connect()
    for hop in hops:
        session = os.urandom(32)
        assert ask(agent, bind_request(hop, session, hop != hops[-1])) != "closed"
    print(ask(agent, login_request(session)))


def bindings():
    first, second, third = (os.urandom(32) for _ in range(3))
    agent = connect()
    print("forged", ask(connect(), bind_request("known", first, signer="stranger")))
    print("genuine", ask(agent, bind_request("known", first)))
    print("replayed", ask(connect(), bind_request("known", first)))
    print("rebound", ask(agent, bind_request("known", second)))
    print("other-session", ask(agent, login_request(second)))
    print("no-login", ask(agent, sign_request()))
    print("own-session", ask(agent, login_request(first)))
    hop = bind_request("known", third, forwarding=True)
    print("forwarded-twice", ask(connect(), hop), ask(connect(), hop), flush=True)
    subprocess.run([sys.executable, __file__, "stolen", hop.hex()], check=True)


def stolen(hop):
    agent = connect()
    print("stolen", ask(agent, bytes.fromhex(hop)), ask(agent, sign_request()))


def exec_after_connecting(*program):
    agent = connect()
    print(ask(agent, sign_request()), flush=True)
    agent.set_inheritable(True)
    os.execv(program[0], [*program, __file__, "inherited", str(agent.fileno())])


def inherited(fd):
    print(ask(socket.socket(fileno=int(fd)), sign_request()))


def disguised():
    ctypes.CDLL(None).prctl(15, b"git")
    start, end = map(int, Path("/proc/self/stat").read_text().rsplit(")")[-1].split()[45:47])
    ctypes.memmove(start, b"git\0fetch".ljust(end - start, b"\0"), end - start)
    assert Path("/proc/self/cmdline").read_bytes().startswith(b"git\0fetch")
    sign()


def outlive_the_connector():
    """Prints the id of the process that connected, and signs once /tmp/release exists."""
    agent, connector = socket.socket(socket.AF_UNIX), os.fork()
    if connector == 0:
        agent.connect(os.environ["SSH_AUTH_SOCK"])
        ask(agent, b"\x0b")
        os._exit(0)
    os.wait()
    print(connector, flush=True)
    wait_until(Path("/tmp/release").exists)
    print(ask(agent, sign_request()))


def frames():
    bystander, agent = connect(), connect()
    for byte in string(sign_request()) + string(b"\x0b"):
        agent.send(bytes([byte]))
        os.sched_yield()
    print("fragmented", REPLIES[receive(agent)[0]], REPLIES[receive(agent)[0]])
    print("large", ask(agent, sign_request(bytes(200_000))))
    print("unknown", ask(agent, b"\xc8"), ask(agent, b"\x1b" + string(b"other@example.com")))
    print("oversized", ask(connect(), b"\x0b" + bytes(256 * 1024)))
    print("empty", ask(connect(), b""))
    print("malformed", ask(connect(), sign_request()[:-6]))
    print("bystander", ask(bystander, sign_request()))


def flood():
    held = [connect() for _ in range(600)]
    for agent in held[:100]:
        agent.send(b"\0\0\1")
    print("flooding", ask(held[-1], b"\x0b"), flush=True)
    wait_until(Path("/tmp/release").exists)


def extensions():
    agent = connect()
    agent.sendall(string(b"\x1b" + string(b"query")))
    rest, names = receive(agent)[1:], []
    while rest:
        end = 4 + int.from_bytes(rest[:4], "big")
        names.append(rest[4:end].decode())
        rest = rest[end:]
    print(*names)
    hop = bind_request("known", os.urandom(32), forwarding=True)
    print("repeated", ask(agent, hop), ask(agent, hop))
    print("unknown", ask(agent, b"\x1b" + string(b"sign@example.com")))


def odd_agent(path, delay):
    """Serves the real agent at `path` as one that is slow to list, and has an extension more."""

    def serve(client):
        agent = connect()
        while frame := receive(client):
            if frame == b"\x1b" + string(b"query"):
                reply = b"\x1d" + b"".join(map(string, [b"query", b"sign@example.com", b"session-bind@openssh.com"]))
            else:
                time.sleep(float(delay) if frame == b"\x0b" else 0)
                agent.sendall(string(frame))
                reply = receive(agent)
            with contextlib.suppress(BrokenPipeError):
                client.sendall(string(reply))

    serve_at(path, serve)


def old_agent(path):
    """Serves the real agent at `path` as one that knows no extension."""

    def serve(client):
        agent = connect()
        while frame := receive(client):
            if frame[0] != 27:
                agent.sendall(string(frame))
            client.sendall(string(b"\x05" if frame[0] == 27 else receive(agent)))

    serve_at(path, serve)


def serve_at(path, serve):
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path)
    listener.listen()
    print("ready", flush=True)
    while True:
        threading.Thread(target=serve, args=listener.accept()[:1]).start()


def decoy(path):
    """Listens at `path`, and leaves `path`.reached if anyone connects."""
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(path)
    listener.listen()
    print("ready", flush=True)
    listener.accept()
    Path(f"{path}.reached").touch()


def reach(path):
    try:
        print(ask(connect(path), b"\x0b"))
    except OSError as error:
        print(type(error).__name__)


globals()[sys.argv[1].replace("-", "_")](*sys.argv[2:])
