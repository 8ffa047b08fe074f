"""Usage: crawl.py DIRECTORY

Opens index.html in Chromium, follows every link, and prints as JSON what each page holds once the
browser has built it.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, html: str) -> None:
        super().__init__()
        self.text = ""
        self.links: list[str] = []
        self.active_elements = 0
        self.feed(html)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.links += [value for name, value in attrs if name == "href" and value]
        self.active_elements += tag in ("script", "img", "iframe", "object", "link")

    def handle_data(self, data: str) -> None:
        self.text += data


def load(path: str) -> Page:
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--disable-quic", "--dump-dom"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [shutil.which("chromium") or "chromium", *flags, f"--user-data-dir={profile}", f"file://{path}"]
        return Page(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


pages: dict[str, Page] = {}
waiting = ["index.html"]
while waiting:
    name = waiting.pop()
    if name not in pages:
        pages[name] = load(os.path.join(sys.argv[1], name))
        waiting += pages[name].links
fields = ("text", "links", "active_elements")
print(json.dumps({name: {field: getattr(page, field) for field in fields} for name, page in pages.items()}))
