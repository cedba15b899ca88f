"""What the report costs for a catalogue of a thousand lines: seconds, imports included, and megabytes.

python benchmarks/report_size.py [--lines 1000] [--side 160]
"""

import argparse
import tempfile
import time
from pathlib import Path

from muse_empbh import detect
from muse_empbh.report import write_report
from muse_empbh.simulate import simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--lines", type=int, default=1000)
    parser.add_argument("--side", type=int, default=160)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        cube, page = Path(folder, "cube.fits"), Path(folder, "report.html")
        # At an FDR of 0.2, four in five of the rows are true lines.
        emitters = round(0.85 * arguments.lines)
        simulate((3681, arguments.side, arguments.side), 0, emitters=emitters, min_snr=8, max_snr=40).write(
            cube
        )
        result = detect(cube)
        start, cpu = time.perf_counter(), time.process_time()
        write_report(result, page)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        size = page.stat().st_size / 1e6
    print(f"{len(result.lines)} lines: {seconds:.1f} s ({cpu:.1f} s of CPU), {size:.1f} MB")


if __name__ == "__main__":
    main()
