"""What compiled code on disk is keyed on.

Numba watches a function's own file alone, but the code holds copies of every function and constant
that it uses. So the key covers all the modules of ours that the file imports, directly or not.
"""

import re
import sys
from functools import cache
from hashlib import sha256
from pathlib import Path

import numpy as np
import scipy
from numba.core.dispatcher import Dispatcher

from circopula.distributions.backend.shortcuts import shortcut

_IMPORT = re.compile(rb"^from ([\w.]+) import (\([^)]*\)|.*)$", re.MULTILINE)


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """A module's digest, and the names in its package that it imports, modules or not."""
    source = Path(sys.modules[module].__file__ or "").read_bytes()
    package, imported = module.partition(".")[0], []
    for home, names in _IMPORT.findall(source):
        if (home := home.decode()).partition(".")[0] == package:
            imported += [home, *(f"{home}.{name}" for name in re.findall(r"\w+", names.decode()))]
    return sha256(source).digest(), imported


@cache
def source_key(module: str) -> str:
    """A digest of a loaded module's source, of all that it draws on, and of NumPy's and SciPy's."""
    reached, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in reached and name in sys.modules:
            reached.add(name)
            # A package only passes names on, and may be half imported, which would vary the key.
            waiting += [] if hasattr(sys.modules[name], "__path__") else _read(name)[1]
    versions = f"{np.__version__} {scipy.__version__}".encode()
    return sha256(versions + b"".join(_read(name)[0] for name in sorted(reached))).hexdigest()


def cache_on_disk(dispatcher: Dispatcher) -> Dispatcher:
    """With a cache under `source_key`; or, if that key cannot be set, with none."""
    with shortcut("Numba's cache on disk"):
        from numba.core.caching import FunctionCache

        cache = FunctionCache(dispatcher.py_func)
        del cache._cache_file._source_stamp  # which fails if Numba has renamed it
        cache._cache_file._source_stamp = source_key(dispatcher.py_func.__module__)
        vars(dispatcher)["_cache"] = cache
    return dispatcher
