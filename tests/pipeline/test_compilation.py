import json
import os
import subprocess
import sys
from pathlib import Path

from muse_empbh.pipeline import compilation
from muse_empbh.resources import Resources

ROOT = Path(__file__).parents[2]


def test_the_list_of_kernels_is_that_of_a_run():
    subprocess.run([sys.executable, ROOT / "scripts" / "list_kernels.py", "--check"], check=True)


def test_a_helper_hands_its_kernels_over_through_the_cache(tmp_path):
    program = """
from muse_empbh.pipeline import compilation
from muse_empbh.resources import Resources
compilation._take_share = lambda *_: None  # in this process only, which leaves the helper all
compilation.compile_stages(["extrema"], Resources(threads=2))
_, kernel, signature = compilation._jobs(["extrema"])[-1]
kernel.compile(signature)
print(kernel.stats.cache_hits.total(), kernel.stats.cache_misses.total())
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment).split() == [b"1", b"0"]


def test_the_kernels_are_compiled_even_if_no_helper_can_start(monkeypatch, tmp_path):
    (tmp_path / "two_kernels.py").write_text(
        "from muse_empbh.jit import kernel\n@kernel\ndef one(x): return x\n@kernel\ndef two(x): return x[0]\n"
    )
    listed = [["own", "two_kernels:one", ["int64"]], ["own", "two_kernels:two", ["float32 1 C"]]]
    (tmp_path / "kernels.json").write_text(json.dumps(listed))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(compilation, "KERNELS", tmp_path / "kernels.json")
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no python"))
    compilation.compile_stages(["own"], Resources(threads=2))
    assert [len(job.kernel.signatures) for job in compilation._jobs(["own"])] == [1, 1]
