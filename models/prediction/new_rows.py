"""Prediction at new covariates: for new readings, and for levels that the fit has not seen."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.copulas import Gaussian
from circopula.distributions.joint import Joint
from circopula.distributions.kernels import Independent, Kernel
from circopula.distributions.marginals import Marginal, VonMises
from circopula.models.data.values import Arrays
from circopula.models.estimation.result import Draws
from circopula.models.prediction.tiles import Graphs
from circopula.models.specification.specification import Specification


def at_points(covariates: Arrays, points: np.ndarray) -> Arrays:
    """Arrays (replicate, point, ...) at some points. One that is the same for all stays whole."""
    return {
        name: values if values.shape[1] == 1 else values[:, points]
        for name, values in covariates.items()
    }


class NewLevels(NamedTuple):
    """Standard normals for the random effects of unseen levels. They join each draw's values."""

    shapes: dict[str, tuple[int, ...]]
    """By the effects' keys; the last axis has the new levels."""

    @classmethod
    def among(cls, spec: Specification, covariates: Arrays) -> "NewLevels":
        shapes: dict[str, tuple[int, ...]] = {}
        for predictor in spec.covariates.design.predictors:
            for term in predictor.random:
                # The codes of new levels follow on from those of the fitted ones.
                count = int(covariates[term.key].max()) + 1 - len(term.levels)
                if count > 0:
                    shapes[term.key] = (count,)
                    shapes[term.slope_key] = (len(term.terms), count)
        return cls(shapes)

    def added_to(self, values: Draws) -> Draws:
        """The draws, each followed by its standard normals.

        Over the draws each of those runs through evenly spaced quantiles, which steadies the arcs.
        """
        rng = np.random.default_rng(0)
        quantiles = ndtri((np.arange(len(values)) + 0.5) / len(values))
        columns = []
        for shape in self.shapes.values():
            table = rng.permuted(np.broadcast_to(quantiles, (*shape, len(values))), axis=-1)
            columns.append(np.moveaxis(table, -1, 0))
        return [[*draw, *(column[i] for column in columns)] for i, draw in enumerate(values)]

    def marginal(self, spec: Specification, covariates: Arrays) -> tuple[Marginal, list[Tensor]]:
        """The marginal at these covariates, and the parameters that a draw's values stand for."""
        noise = {key: pt.tensor(shape=shape) for key, shape in self.shapes.items()}
        parameters = [*spec.graph.model.free_RVs, *noise.values()]
        return spec.graph.margins.build(covariates, noise), parameters


class NewRows(NamedTuple):
    """A `Source` of readings that have no time or site, and so follow the marginal."""

    spec: Specification
    covariates: Arrays
    size: int
    levels: NewLevels

    @property
    def kernel(self) -> Kernel:
        return Independent(1)

    def narrowed(self, columns: slice, flat: np.ndarray) -> "NewRows":
        return self._replace(covariates=at_points(self.covariates, flat), size=flat.size)

    def graphs(self) -> Graphs:
        marginal, parameters = self.levels.marginal(self.spec, self.covariates)
        # Given one dummy angle that is independent of them, the targets follow their marginal.
        unrelated = Joint(VonMises(0.0, 1.0), self.kernel, Gaussian())
        targets = unrelated.kernel.locate(1.0 + np.arange(self.size)[:, None])
        at_targets = unrelated.replace(marginal=marginal)
        return Graphs(unrelated, pt.zeros((1, 1)), targets, at_targets, parameters, self.spec.data)
