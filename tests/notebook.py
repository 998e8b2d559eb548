"""Run a page's Python blocks in a Jupyter kernel.

A block of text after one is its output, and an image after one is its figure.
`python -m tests.notebook` writes both afresh.
"""

import base64
import contextlib
import os
import re
import tempfile
from pathlib import Path

from jupyter_client.manager import KernelManager

TOP = Path(__file__).parents[1]
PAGES = [
    "README.md",
    "docs/tutorials/risk.md",
    "docs/tutorials/study.md",
    "docs/tutorials/model.md",
]

_CELL = re.compile(
    r"```python\n(?P<code>(?:(?!```).)*)```\n"
    r"(?:\n```text\n(?P<text>.*?)```\n)?(?:\n!\[[^]]*]\((?P<image>[^)]*)\)\n)?",
    re.DOTALL,
)


@contextlib.contextmanager
def kernel(folder):
    """Gives a function that runs a cell, and returns what it shows as dicts by media type."""
    env = os.environ | dict.fromkeys(("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"), str(folder))
    manager = KernelManager(kernel_name="python3", ip="127.0.0.1")
    manager.start_kernel(cwd=str(folder), env=env)
    client = manager.blocking_client()

    def run(code):
        messages = []
        reply = client.execute_interactive(code, timeout=900, output_hook=messages.append)
        assert reply["content"]["status"] == "ok", (code, reply["content"].get("evalue"))
        contents = (each["content"] for each in messages)
        return [
            each.get("data") or {"text/plain": each["text"]}
            for each in contents
            if "data" in each or each.get("name") == "stdout"
        ]

    try:
        client.start_channels()
        client.wait_for_ready(timeout=300)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def outputs(page, folder):
    """Each cell of the page, with the text and the images that it gives now."""
    with kernel(folder) as run:
        for cell in _CELL.finditer((TOP / page).read_text("utf-8")):
            shown = run(cell["code"])
            text = "".join(each["text/plain"] for each in shown if "image/png" not in each)
            lines = "".join(f"{line.rstrip()}\n" for line in text.splitlines())
            yield cell, lines, [base64.b64decode(x["image/png"]) for x in shown if "image/png" in x]


if __name__ == "__main__":
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            found, whole = list(outputs(page, folder)), (TOP / page).read_text("utf-8")
        for cell, text, images in reversed(found):
            if cell["text"] is not None:
                whole = whole[: cell.start("text")] + text + whole[cell.end("text") :]
            if cell["image"]:
                ((TOP / page).parent / cell["image"]).write_bytes(*images)
        (TOP / page).write_text(whole, "utf-8")
