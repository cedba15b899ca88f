"""Write muse_empbh/pipeline/kernels.json from the kernels that a run of the default recipe calls.

python scripts/list_kernels.py [--check]
"""

import gc
import json
import re
import sys
import tempfile
from pathlib import Path

from numba.core import event
from numba.core.dispatcher import Dispatcher

from muse_empbh.pipeline import load_recipe
from muse_empbh.pipeline.compilation import KERNELS, describe
from muse_empbh.pipeline.runner import load_source, run_steps
from muse_empbh.resources import Resources
from muse_empbh.simulate import simulate


class Nested(event.Listener):
    """Notes what is compiled for another kernel's sake. With a warm cache, that never shows."""

    def __init__(self):
        self.depth, self.seen = 0, set()

    def on_start(self, compiling):
        if self.depth:
            self.seen.add((compiling.data["dispatcher"], tuple(compiling.data["args"])))
        self.depth += 1

    def on_end(self, _):
        self.depth -= 1


def listing(cube):
    kernels = [each for each in gc.get_objects() if type(each).__base__ is Dispatcher]
    kernels = sorted(
        (f"{k.py_func.__module__}:{k.py_func.__name__}", k) for k in kernels if k.stats.cache_path
    )
    recipe, nested, rows = load_recipe(), Nested(), []
    products = {"source": cube, "cube": cube, "recipe": recipe}
    with event.install_listener("numba:compile", nested):
        for step in recipe.steps:
            nested.seen |= {(kernel, types) for _, kernel in kernels for types in kernel.signatures}
            run_steps([step], products, Resources())
            for name, kernel in kernels:
                new = [types for types in kernel.signatures if (kernel, types) not in nested.seen]
                # A kernel may run in a later stage than its own, since corrections and the filter are lazy.
                owner = next(
                    (own for own in recipe.names if re.match(rf".*stages\.\w+\.{own}\b", name)), step.name
                )
                rows += sorted(json.dumps([owner, name, [*map(describe, types)]]) for types in new)
    return "[\n" + ",\n".join(rows) + "\n]\n"


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mock.fits")
        simulate((1200, 48, 48), kind="galaxies", emitters=12, min_snr=9, first_wavelength=7400).write(path)
        text = listing(load_source(path, load_recipe()))
    if "--check" not in sys.argv:
        KERNELS.write_text(text)
    elif text != KERNELS.read_text():
        sys.exit(f"{KERNELS.name} is stale: run scripts/list_kernels.py.")


if __name__ == "__main__":
    main()
