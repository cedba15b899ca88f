"""The script that installs the project says what it needs before pip fails for want of it."""

import platform
import runpy
import sys
from pathlib import Path

import pytest

check_compiler = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "bootstrap.py"))["check_compiler"]


@pytest.mark.parametrize(
    ("machine", "python"), [("arm64", (3, 11)), ("aarch64", (3, 12)), ("x86_64", (3, 13))]
)
def test_a_compiler_is_asked_for_only_where_mpdaf_has_no_wheel(monkeypatch, capsys, machine, python):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(sys, "version_info", (3, 12))
    check_compiler()
    assert not capsys.readouterr().out

    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(sys, "version_info", python)
    with pytest.raises(SystemExit, match="needs a C compiler"):
        check_compiler()
    monkeypatch.setenv("CC", sys.executable)
    check_compiler()
    assert "will be compiled" in capsys.readouterr().out
