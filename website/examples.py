"""Runs the examples on the manual's pages. As a command, it makes the manual's pictures again."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from jaxms.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_PICTURE = re.compile(r"!\[.*?\]\((.*?)\)")


def blocks(page):
    """The language and the text of each block of code."""
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def examples(page):
    """All the Python, and each block of shell that only calls jaxms."""
    return [
        (language, text)
        for language, text in blocks(page)
        if language == "python" or (language == "sh" and all(line.startswith("jaxms ") for line in text.splitlines()))
    ]


def run(page):
    """In the current folder."""
    names = {"__name__": "__main__"}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        for line in text.splitlines():
            if code := app(shlex.split(line, comments=True)[1:], standalone_mode=False):
                raise RuntimeError(f"{line} ended with {code}")
    plt.close("all")


def make_pictures():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        pictures = [page.parent / link for link in _PICTURE.findall(text) if f'"{Path(link).name}"' in text]
        if pictures:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                run(page)
                for picture in pictures:
                    shutil.copy(picture.name, picture)


if __name__ == "__main__":
    make_pictures()
