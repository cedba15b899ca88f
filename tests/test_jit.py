import os
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.table import Table

from muse_empbh.cube import write_cube
from muse_empbh.pipeline import load_recipe, read_result, run_recipe
from muse_empbh.simulate import inject, simulate


@pytest.mark.parametrize(
    ("loop", "constant"), [("loop", "constant"), ("package.stage.loop", "package.shared.constant")]
)
def test_a_cached_kernel_follows_a_constant_from_another_file(tmp_path, loop, constant):
    def write(module, text):
        path = tmp_path.joinpath(*module.split(".")).with_suffix(".py")
        path.parent.mkdir(parents=True, exist_ok=True)
        for folder in path.relative_to(tmp_path).parents[:-1]:
            (tmp_path / folder / "__init__.py").touch()
        path.write_text(text)

    write(
        loop,
        f"from muse_empbh.jit import kernel\nfrom {constant} import VALUE\nget = kernel(lambda: VALUE)\n",
    )
    for value in (1, 22):
        write(constant, f"VALUE = {value}\n")
        command = [sys.executable, "-c", f"import {loop} as loop; print(loop.get())"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        assert int(subprocess.check_output(command, cwd=tmp_path, env=environment)) == value
    assert list(tmp_path.rglob("*.nbc"))


@pytest.fixture
def package(tmp_path):
    """Runs a package of one kernel in a new process, and returns its value, cache hits and warnings."""
    (tmp_path / "own").mkdir()
    for name, text in {
        "__init__": "",
        "constant": "VALUE = 7\n",
        "unrelated": "",
        "loop": "from muse_empbh.jit import kernel\nfrom .constant import VALUE\nget = kernel(lambda: VALUE)",
    }.items():
        (tmp_path / "own" / f"{name}.py").write_text(text)

    def run(prepare=""):
        program = f"from own.loop import get\n{prepare}\nprint(get(), get.stats.cache_hits.total())"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-B", "-c", program],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return *map(int, done.stdout.split()), done.stderr

    return run


def test_only_an_edit_to_a_file_that_a_kernel_imports_compiles_it_again(package, tmp_path):
    assert package() == (7, 0, "")
    (tmp_path / "own" / "unrelated.py").write_text("OTHER = 1\n")
    assert package() == (7, 1, "")
    (tmp_path / "own" / "constant.py").write_text("VALUE = 8\n")
    assert package() == (8, 0, "")


def test_a_damaged_cache_file_is_replaced(package, tmp_path):
    def flipped(data):
        middle = data.index(b"\x7fELF" if b"\x7fELF" in data else b"__text") + 200
        return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]

    package()
    for pattern, damage in (
        ("*.nbi", lambda data: b""),
        ("*.nbc", lambda data: data[:99]),
        ("*.nbc", flipped),
    ):
        [path] = tmp_path.rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert package() == (7, 0, "")
    assert package() == (7, 1, "")


def test_a_cache_that_cannot_be_written_is_named_and_stops_nothing(package, tmp_path):
    # No file may grow beyond 100 bytes, which stops root too.
    value, _, warning = package("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))")
    assert value == 7
    assert f"cannot be stored in {tmp_path / 'cache'}" in warning


def test_a_run_without_compiling_finds_the_same_line(tmp_path):
    cube = simulate((40, 14, 14), 1, emitters=0, edges=False, first_wavelength=6650).cube
    line = Table({"X_PIX": [7], "Y_PIX": [6], "Z_PIX": [20], "SNR": [40]})
    write_cube(inject(cube, line), path := tmp_path / "cube.fits")
    command = [Path(sys.executable).with_name("muse-empbh"), "detect", path, "-o", tmp_path / "plain"]
    subprocess.run([*command, "--no-report"], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)
    plain, compiled = read_result(tmp_path / "plain").lines[0], run_recipe(path, load_recipe()).lines[0]
    assert (plain["X_PIX"], plain["Y_PIX"], plain["Z_PIX"]) == (7, 6, 20)
    assert (plain["SCORE"], plain["FLUX"]) == pytest.approx((compiled["SCORE"], compiled["FLUX"]), rel=1e-3)
