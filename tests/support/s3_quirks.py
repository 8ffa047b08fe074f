"""Usage: s3_quirks.py PORT DIRECTORY

Takes writes as S3 does, on loopback, and keeps them in DIRECTORY. The word in /tmp/quirk makes it
behave as one provider, one bucket policy or one fault does. It checks no signature.
"""

import base64
import hashlib
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

QUIRK = Path("/tmp/quirk")


class Handler(BaseHTTPRequestHandler):
    def answer(self, status: int, body: str = "", **headers: str) -> None:
        self.send_response(status)
        for name, value in {**headers, "content-length": str(len(body))}.items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body.encode())

    def error(self, status: int, code: str, more: str = "") -> None:
        self.answer(status, f"<Error><Code>{code}</Code>{more}</Error>")

    def do_GET(self) -> None:
        self.error(403, "AccessDenied")

    do_DELETE = do_GET

    def is_forbidden(self, quirk: str) -> bool:
        headers = self.headers
        algorithm = headers["x-amz-server-side-encryption"]
        key = headers["x-amz-server-side-encryption-aws-kms-key-id"]
        return {
            "demands-condition": headers["if-none-match"] != "*",
            "demands-header-authentication": "authorization" not in headers,
            "demands-aes": algorithm != "AES256",
            "demands-kms": (algorithm, key) != ("aws:kms", "alias/audit"),
        }.get(quirk, False)

    def do_PUT(self) -> None:
        content = self.rfile.read(int(self.headers["content-length"]))
        digest = hashlib.md5(content).digest()
        quirk = QUIRK.read_text()
        path = Path(sys.argv[2] + self.path)
        has_condition = "if-none-match" in self.headers
        if quirk == "proxy":
            self.answer(200, "<html>Please sign in</html>", etag='"5f3a-1c"')
        elif quirk == "empty-proxy":
            self.answer(200)
        elif quirk == "drips":
            self.wfile.write(b"HTTP/1.1 200 OK\r\nx-slow: ")
            Path("/tmp/dripping").touch()
            while True:
                self.wfile.write(b"x")
                time.sleep(0.2)
        elif quirk == "other-region":
            self.error(400, "AuthorizationHeaderMalformed", "<Region>eu-west-1</Region>")
        elif quirk == "backblaze" and has_condition:
            self.error(501, "NotImplemented")
        elif self.is_forbidden(quirk) or (quirk.startswith("google") and path.exists()):
            self.error(403, "AccessDenied")
        elif self.headers["content-md5"] != base64.b64encode(digest).decode():
            self.error(400, "BadDigest")
        elif has_condition and path.exists():
            self.error(412, "PreconditionFailed")
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            if quirk == "google-loses-answers":
                self.error(504, "GatewayTimeout")
            elif quirk == "demands-kms":
                self.answer(200, etag='"no-digest"', x_amz_server_side_encryption="aws:kms")
            else:
                self.answer(200, etag=f'"{digest.hex()}"')

    def log_message(self, format: str, *args: object) -> None:
        pass


server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler)
print("ready", flush=True)
server.serve_forever()
