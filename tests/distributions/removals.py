"""A small fit after inner interfaces have gone: `python removals.py [KERNEL] NAME ...`.

It prints, as JSON, the fit's numbers and the shortcuts that were given up. With a kernel, "ar1" or
"independent", it also compiles that model's density, as the sampler would.
"""

import gc
import importlib
import json
import logging
import pickle
import sys
import types

import numpy as np

ANGLES = np.random.default_rng(0).vonmises(1, 3, (4, 5))
# For each kernel, where its density is evaluated: the mean, log κ and any correlation's logit.
POINTS = {"ar1": np.array([1.0, 0.5, 0.2]), "independent": np.array([1.0, 0.5])}
DISPATCH = "circopula.distributions.backend.numba_dispatch"


def hide(module, name):
    """Hide a name from those who import it later. The module's own functions still see it."""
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


def small_model(kernel):
    import circopula as cc  # only now, after the removals

    return cc.TimeSeriesModel(ANGLES, kernel=kernel, origin=4.0)


def fitted_numbers():
    fit = small_model("ar1").fit_mle()
    return [*fit.estimates.values(), *fit.std_errors.values(), fit.loglik]


def compiled_density(kernel):
    """The log-density and its gradient, from the pointer that the sampler calls."""
    pointer = small_model(kernel).specification.objective("posterior").compiled()
    gradient = np.empty(POINTS[kernel].size)
    return [pointer(POINTS[kernel], gradient), *gradient]


def report(kernel):
    given_up = set()
    log = logging.getLogger("circopula")
    log.setLevel(logging.INFO)
    log.addFilter(lambda record: given_up.add(record.args[0]))

    from circopula.distributions.backend.ops import ArrayOp
    from circopula.distributions.numerics.normal import quantile

    facts = {"fit": fitted_numbers(), "cached": quantile.stats.cache_path is not None}
    facts["dispatch_after_fit"] = DISPATCH in sys.modules
    if kernel:
        facts["density"] = compiled_density(kernel)
    pickle.loads(pickle.dumps(ArrayOp(np.negative, "f1 -> f1")))
    facts["dispatch_after_unpickling"] = DISPATCH in sys.modules
    return facts | {"given_up": sorted(given_up)}


def main(arguments):
    import numba
    import pymc  # noqa: F401  (the libraries have all that they need before anything is hidden)
    import pytensor.link.numba.dispatch  # noqa: F401

    gc.disable()
    numba.njit(lambda: 0)()
    for name in REMOVALS.keys() & arguments:
        REMOVALS[name]()
    kernel = next((argument for argument in arguments if argument in POINTS), None)
    print(json.dumps(report(kernel)))


if __name__ == "__main__":
    main(sys.argv[1:])
