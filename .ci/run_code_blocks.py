"""Run the `python` blocks of Markdown pages, and the `htjax` lines of their `sh` blocks.

A page's blocks share their names and an empty directory. A block that needs other machines is
preceded by a comment of the form `<!-- not run: why -->`.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path

import matplotlib

import htjax
from htjax.cli.main import main

BLOCK = re.compile(r"(<!-- not run: .+? -->\n)?^```(python|sh)\n((?s:.*?))^```", re.MULTILINE)


def run_page(page):
    names, text = {"__name__": "__main__"}, page.read_text(encoding="utf-8")
    blocks = [(language, code) for skip, language, code in BLOCK.findall(text) if not skip]
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        for language, code in blocks:
            if language == "python":
                exec(compile(code, str(page), "exec"), names)
                continue
            for words in (
                shlex.split(x, comments=True) for x in code.replace("\\\n", "").splitlines()
            ):
                if words[:1] == ["htjax"] and main(words[1:]):
                    sys.exit(f"{page}: `{shlex.join(words)}` failed.")
    return len(blocks)


matplotlib.use("agg")
htjax.configure()
for page in map(Path, sys.argv[1:]):
    with contextlib.redirect_stdout(io.StringIO()):
        count = run_page(page)
    print(f"{page}: {count} blocks ran", flush=True)
