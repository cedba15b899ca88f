"""Run the commands and the snippets of the guide as they are written, in an empty folder.

    python scripts/run_guide.py FOLDER [PAGE ...]

It needs only the installed package. The tests run the same steps on smaller cubes.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = re.findall(r"^guide/([\w-]+)$", (DOCS / "index.md").read_text("utf-8"), re.M)
"""In the order of the manual, in which each page may use the files of earlier ones."""
_SAVED_AS = {("plugins", 0): "my_stages.py", ("recipes", 1): "mine.toml"}
"""The blocks that a page tells its reader to save, by their place on it."""


def blocks(path):
    """The language and the text of each block of code."""
    return re.findall(r"^```(\w+)\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)


def run_page(page, shell, variables):
    """Call ``shell`` with each command, and run the Python in ``variables``.

    A page shows its main command first, and then how to make a mock for it. So the mocks are made first.
    """
    found = blocks(DOCS / "guide" / f"{page}.md")
    for place, (_, code) in enumerate(found):
        if (page, place) in _SAVED_AS:
            Path(_SAVED_AS[page, place]).write_text(code)
    for language, code in sorted(found, key=lambda block: not block[1].startswith("muse-empbh simulate")):
        if language == "python":
            exec(code, variables)
        elif language == "sh":
            for command in code.splitlines():
                shell(command)


def _shell(command):
    if command.startswith("muse-empbh inspect"):
        print(f"\nThis needs someone to grade the sources, and is skipped: {command}", flush=True)
        return
    if "origin-run" in command:  # the page says how to try it without a run of one's own
        saved = DOCS.parent / "tests" / "origin" / "saved_run"
        command = command.replace("origin-run --result results", f"'{saved}'")
    print(f"\n$ {command}", flush=True)
    subprocess.run(command, shell=True, check=True)


def main():
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(PAGES):
        sys.exit(f"{__doc__}\nThe pages are: {', '.join(PAGES)}.")
    os.makedirs(sys.argv[1], exist_ok=True)
    os.chdir(sys.argv[1])
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for page in sys.argv[2:] or PAGES:
        run_page(page, _shell, {})


if __name__ == "__main__":
    main()
