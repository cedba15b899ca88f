import os
import subprocess
import sys

PROGRAM = """
import numpy, threadpoolctl
from muse_empbh._blas import blas_threads
with blas_threads(1):
    pass
import scipy.linalg  # its wheel brings a BLAS of its own
with blas_threads(1):
    print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()} - {1})
"""


def test_a_library_that_is_loaded_later_is_held_too():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True) == "set()\n"
