"""A small fit after inner interfaces have gone: `python removals.py [compiled] NAME ...`.

It prints the estimates, the shortcuts that were given up, and whether Numba caches on disk.
"""

import gc
import importlib
import json
import logging
import sys
import types

import numpy as np


def hide(module, name):
    """From those who import it later. The module's own functions keep their globals."""
    names = vars(importlib.import_module(module))
    sys.modules[module] = stand_in = types.ModuleType(module)
    vars(stand_in).update({key: value for key, value in names.items() if key != name})


def rename_the_cache_stamp():
    from numba.core.caching import IndexDataCacheFile

    IndexDataCacheFile._source_stamp = property(
        lambda self: self.stamp, lambda self, value: setattr(self, "stamp", value)
    )


REMOVALS = {
    "the NumPy interpreter": lambda: hide("pytensor.tensor.subtensor", "unflatten_index_variables"),
    "plain loops": lambda: hide("pytensor.tensor.rewriting.scalarize", "ScalarCAReduce"),
    "PyTensor's cache keys": lambda: hide("pytensor.link.numba.cache", "CACHED_SRC_FUNCTIONS"),
    "calls by name": lambda: hide("numba.core.base", "BaseContext"),
    "the lean dispatcher": lambda: hide("numba.core.registry", "CPUDispatcher"),
    "Numba's cache on disk": rename_the_cache_stamp,
}


def small_fit(compiled):
    given_up, log = set(), logging.getLogger("circopula")
    log.setLevel(logging.INFO)
    log.addFilter(lambda record: given_up.add(record.args[0]))

    import circopula as cc
    from circopula.distributions.numerics.normal import quantile

    model = cc.TimeSeriesModel(np.random.default_rng(0).vonmises(1, 3, (4, 5)), origin=4.0)
    fit = model.fit_mle()
    numbers = [*fit.estimates.values(), *fit.std_errors.values(), fit.loglik]
    if compiled:  # what the sampler calls
        gradient = np.empty(3)
        pointer = model.specification.objective("posterior").compiled()
        numbers += [pointer(np.array([1.0, 0.5, 0.2]), gradient), *gradient]
    cached = quantile.stats.cache_path is not None
    return {"numbers": numbers, "given_up": sorted(given_up), "cached": cached}


def main(arguments):
    import numba
    import pymc  # noqa: F401  (the libraries have all that they need before anything is hidden)
    import pytensor.link.numba.dispatch  # noqa: F401

    gc.disable()
    numba.njit(lambda: 0)()
    for name in REMOVALS.keys() & arguments:
        REMOVALS[name]()
    print(json.dumps(small_fit("compiled" in arguments)))


if __name__ == "__main__":
    main(sys.argv[1:])
