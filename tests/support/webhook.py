"""A chat's incoming webhook on port 8065. It appends each message to /tmp/chat.jsonl, unless /tmp/down exists."""

import http.server
from pathlib import Path


class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["content-length"]))
        is_taken = self.path == "/hooks/secret" and not Path("/tmp/down").exists()
        if is_taken:
            with open("/tmp/chat.jsonl", "ab") as file:
                file.write(body + b"\n")
        self.send_response(200 if is_taken else 503)
        self.end_headers()

    def log_message(self, *_):
        pass


server = http.server.HTTPServer(("127.0.0.1", 8065), Handler)
print("ready", flush=True)
server.serve_forever()
