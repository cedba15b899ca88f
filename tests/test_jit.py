import os
import subprocess
import sys


def test_a_cached_kernel_follows_a_constant_from_another_file(tmp_path):
    kernel = "from muse_empbh.jit import kernel\nfrom constant import VALUE\nget = kernel(lambda: VALUE)\n"
    (tmp_path / "loop.py").write_text(kernel)
    for value in (1, 22):
        (tmp_path / "constant.py").write_text(f"VALUE = {value}\n")
        command = [sys.executable, "-c", "import loop; print(loop.get())"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        assert int(subprocess.check_output(command, cwd=tmp_path, env=environment)) == value
    assert list(tmp_path.rglob("*.nbc"))
