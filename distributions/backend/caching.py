"""What compiled code on disk is keyed on.

Numba watches a function's own file alone, but the code holds copies of every function and constant
that it uses. So the key covers all the modules of ours that the file imports, directly or not.
"""

import re
import sys
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
from numba.core.dispatcher import Dispatcher

from circopula.distributions.backend.shortcuts import shortcut

# `from module import names` at the top level, with the names on one line or in brackets.
_IMPORT = re.compile(rb"^from ([\w.]+) import (\([^)]*\)|.*)$", re.MULTILINE)


class _Source(NamedTuple):
    digest: bytes
    imports: list[str]
    """The dotted names that it imports from its own package, be they modules or not."""


@cache
def _source_of(module: str) -> _Source:
    text = Path(sys.modules[module].__file__ or "").read_bytes()
    package = module.partition(".")[0]
    imports = []
    for match in _IMPORT.finditer(text):
        home, names = match[1].decode(), match[2].decode()
        if home.partition(".")[0] == package:
            imports.append(home)
            imports += [f"{home}.{name}" for name in re.findall(r"\w+", names)]
    return _Source(sha256(text).digest(), imports)


def _modules_behind(module: str) -> set[str]:
    """Return a loaded module and those of its package that it imports, directly or not."""
    reached = set()
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in reached or name not in sys.modules:
            continue
        reached.add(name)
        # A package only passes names on, and may be half imported, which would vary the key.
        is_package = hasattr(sys.modules[name], "__path__")
        if not is_package:
            waiting += _source_of(name).imports
    return reached


@cache
def source_key(module: str) -> str:
    """Return a digest of the source behind a module, and of NumPy's and SciPy's versions."""
    versions = f"{np.__version__} {scipy.__version__}".encode()
    digests = [_source_of(name).digest for name in sorted(_modules_behind(module))]
    return sha256(versions + b"".join(digests)).hexdigest()


def cache_on_disk(dispatcher: Dispatcher) -> Dispatcher:
    """Give a compiled function a cache under `source_key`; or none, if that key cannot be set."""
    with shortcut("Numba's cache on disk"):
        from numba.core.caching import FunctionCache

        on_disk = FunctionCache(dispatcher.py_func)
        del on_disk._cache_file._source_stamp  # which fails if Numba has renamed it
        on_disk._cache_file._source_stamp = source_key(dispatcher.py_func.__module__)
        vars(dispatcher)["_cache"] = on_disk
    return dispatcher
