import os
import subprocess
import sys

import pytest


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
