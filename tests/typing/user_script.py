"""What a type checker knows of a user's script. `make lint` runs mypy on it; nothing executes it.

Each `type: ignore` marks a mistake that mypy must find, since an unused one is an error.
"""

from typing import assert_type

import numpy as np
from matplotlib.axes import Axes

import circopula as cc
from circopula.reading import Observations

angles, coords = np.zeros(9), np.zeros((9, 2))
fit = cc.SpatialModel(angles, coords).fit_mle()
assert_type(fit, cc.PointFit[cc.SpatialModel])
assert_type(fit.loglik, float)
assert_type(cc.plots.field(fit), Axes)
assert_type(cc.read("wind.csv", angle="dir"), Observations)
assert_type(cc.fit("wind.csv", angle="dir", copula="wrapped"), cc.Fit[cc.CopulaModel])

cc.SpatialModel(angles, coords, nuget=True)  # type: ignore[call-arg]
cc.fit("wind.csv", angel="dir")  # type: ignore[call-arg]
cc.fit("wind.csv", darws=100)  # type: ignore[call-arg]
cc.read("wind.csv", angel="dir")  # type: ignore[call-arg]
cc.SpacialModel(angles, coords)  # type: ignore[attr-defined]
