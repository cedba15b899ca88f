"""The threads of the linear-algebra libraries."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


def blas_threads(count: int) -> AbstractContextManager[object]:
    """Within this context, each library that is loaded by now uses ``count`` threads."""
    return _libraries(len(sys.modules)).limit(limits=count)


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The search for them takes longer than a small stage, so it is repeated only after an import."""
    return ThreadpoolController()
