"""How long the inspection page takes from a key to the next source, drawn.

    python benchmarks/inspection_speed.py DIR [--blind] [--sources 60]

Each time is taken in the page, from the key's event to the second frame after the new source is in place. The
decisions go to a temporary file beside the result, on the same disk. Prints a Markdown table.
"""

import argparse
import runpy
import tempfile
import time
from pathlib import Path

import numpy as np
from purity import print_table

browser = argparse.Namespace(**runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "browser.py")))
STOPWATCH = """() => {
  window.times = [];
  let start;
  addEventListener("keydown", (event) => { start = event.timeStamp; }, true);
  new MutationObserver(() => {
    if (document.body.ariaBusy === "false" && start) {
      const from = start;
      start = null;
      requestAnimationFrame(() => requestAnimationFrame(() => times.push(performance.now() - from)));
    }
  }).observe(document.body, { attributeFilter: ["aria-busy"] });
}"""


def timed(page, keys, pause):
    page.evaluate("times.length = 0")
    for count, key in enumerate(keys, 1):
        time.sleep(pause)
        page.keyboard.press(key)
        page.wait_for_function(f"() => times.length >= {count}")
    return [f"{value / 1000:.3f}" for value in np.percentile(page.evaluate("times"), [50, 95, 100])]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--blind", action="store_true")
    parser.add_argument("--sources", type=int, default=60)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as scratch, browser.chromium() as chromium:
        options, start = (
            ["--decisions", Path(scratch, "decisions.sqlite"), *(["--blind"] if args.blind else [])],
            time.time(),
        )
        with browser.served(args.folder, *options) as (_, address):
            serving = time.time()
            page = browser.opened(chromium, address)
            print(f"{page.inner_text('#progress')}. The server started in {serving - start:.1f} s, ", end="")
            print(f"and the page loaded in {time.time() - serving:.1f} s.\n")
            page.evaluate(STOPWATCH)
            rows = [
                ["grade, after half a second's look", *timed(page, "3" * args.sources, 0.5)],
                ["grade, as soon as the source shows", *timed(page, "2" * args.sources, 0)],
                ["another identification", *timed(page, "i" * 8, 0.5)],
            ]
    print_table(["key", "median, s", "95 %", "longest"], rows)


if __name__ == "__main__":
    main()
