"""browse.py PAGE: opens a report in headless Chromium, and prints as JSON what the browser made of it."""

import html
import re
import subprocess
import sys
from pathlib import Path

# The report allows no script of its own, so it is looked at from a page around it.
AROUND = """<iframe src="file://%s" width="1200" height="800"></iframe><output></output><script>
onload = () => {
  const page = frames[0].document, all = (from, what) => [...from.querySelectorAll(what)];
  document.querySelector("output").textContent = JSON.stringify({
    title: page.title,
    active: all(page, "script, img, link, iframe, a, [src], [href], [onerror]").length,
    overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    facts: page.querySelector("dl").innerText,
    denials: all(page, "li").map(item => item.innerText),
    rows: all(page, "tr").slice(1).map(row => ({
      commands: row.cells[1].innerText,
      screen: row.cells[2].innerText,
      scrolls: all(row, "pre").some(text => text.scrollWidth > text.clientWidth),
      wraps: all(row, "pre").some(text => getComputedStyle(text).whiteSpace != "pre"),
      indents: all(row, "code").map(code => code.getBoundingClientRect().left),
    })),
  });
};
</script>"""

around = Path("/tmp/around.html")
around.write_text(AROUND % sys.argv[1])
flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--allow-file-access-from-files"]
dom = subprocess.run(["chromium", *flags, "--dump-dom", around.as_uri()], capture_output=True, text=True, check=True)
print(html.unescape(re.search("<output>(.*?)</output>", dom.stdout, re.DOTALL)[1]))
