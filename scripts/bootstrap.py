"""Install the project into .venv, then run the demo or the tests. Needs only Python 3.11 or later.

python3 scripts/bootstrap.py demo [options of muse-empbh demo]
python3 scripts/bootstrap.py test [options of pytest]
"""

import hashlib
import os
import platform
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
TASKS = {
    "demo": (".[inspect]", ["muse-empbh", "demo", "-o", "demo-output", "--overwrite"]),
    "test": (".[dev]", ["pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]),
}
# The tests run a sixth faster if freed memory is kept for reuse, and if idle BLAS threads do not spin.
QUICK_TESTS = {
    "MALLOC_MMAP_THRESHOLD_": str(1 << 28),
    "MALLOC_TRIM_THRESHOLD_": str(1 << 30),
    "OPENBLAS_THREAD_TIMEOUT": "4",
}


def run(command, failure):
    if subprocess.call(command, cwd=ROOT):
        sys.exit(f"error: {failure}")


def check_compiler():
    """mpdaf has wheels only for x86-64 processors and Python up to 3.12. Elsewhere pip compiles it."""
    if platform.machine().lower() in ("x86_64", "amd64") and sys.version_info < (3, 13):
        return
    reason = f"mpdaf has no wheel for Python {platform.python_version()} on {platform.machine()}"
    if not has_compiler():
        sys.exit(
            f"error: {reason}, and compiling it needs a C compiler. On macOS, run xcode-select --install. On "
            "Debian and Ubuntu, install build-essential and python3-dev."
        )
    print(f"{reason}, so it will be compiled. That needs Python's C headers too.", flush=True)


def has_compiler():
    """It is run, because macOS has a cc that only offers to install the real one."""
    command = [*shlex.split(os.environ.get("CC") or "cc"), "--version"]
    try:
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
    except OSError:
        return False


def install(requirement, options):
    """Skipped when this checkout is already installed with the same dependencies."""
    wanted = f"{ROOT} {requirement}".encode() + (ROOT / "pyproject.toml").read_bytes()
    stamp = VENV / f"installed-{hashlib.sha256(wanted).hexdigest()[:16]}"
    if stamp.exists() and PYTHON.exists():
        return
    check_compiler()
    print(f"Installing into {VENV}. This takes a minute or two, once.", flush=True)
    run(
        [sys.executable, "-m", "venv", VENV],
        "could not make a virtual environment. On Debian and Ubuntu, install python3-venv.",
    )
    run(
        [
            PYTHON,
            "-m",
            "pip",
            "install",
            "--quiet",
            "--disable-pip-version-check",
            *options,
            "-e",
            requirement,
        ],
        "pip could not install the project. Its message is above.",
    )
    stamp.touch()


def main():
    if sys.version_info < (3, 11):  # noqa: UP036 - this script is what an older Python meets first
        sys.exit(f"error: this is Python {sys.version.split()[0]}. Run the script with 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    requirement, (program, *arguments) = TASKS[sys.argv[1]]
    testing = program == "pytest"
    # The tests import a small part of what they install, so its bytecode is written as they go.
    install(requirement, ["--no-compile"] if testing else [])
    if testing:
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.chdir(ROOT)
        os.environ.update(QUICK_TESTS | os.environ.copy())
    os.execv(VENV / "bin" / program, [program, *arguments, *sys.argv[2:]])


if __name__ == "__main__":
    main()
