"""Copula models for correlated angles, in PyMC.

The names in `__init__.pyi` load on first use, so that importing the package, and
`circopula --help`, are immediate.
"""

import lazy_loader

from circopula.version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
