"""Searches cubes with whichever muse_empbh is on the path. It uses only what every release offers.

Each request on the standard input is a pickled dictionary of `detect`'s arguments, and gets one reply.
"""

import os
import pickle
import sys
import time
import warnings

from muse_empbh import InputError, detect


def search(arguments):
    """LINES, SOURCES, whether the symmetry check failed, and the CPU seconds; or None for a refusal."""
    start = time.process_time()
    try:
        result = detect(**arguments)
    except InputError:
        return None
    seconds = time.process_time() - start
    return result.lines, result.sources, not result.header.get("SYMMETRY", True), seconds


def main():
    warnings.simplefilter("ignore")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing a stage prints gets into a reply
    while sys.stdin.buffer.peek(1):
        pickle.dump(search(pickle.load(sys.stdin.buffer)), replies)
        replies.flush()


if __name__ == "__main__":
    main()
