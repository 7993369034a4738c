"""Copula models for correlated angles, in PyMC.

The names in `__init__.pyi` load on first use, so that importing the package, and
`circopula --help`, are immediate.
"""

import pkgutil as _pkgutil

import lazy_loader

from circopula.models.runtime import readers as _readers
from circopula.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_readers.register(lambda *given: _pkgutil.resolve_name("circopula.later:readings")(*given))
