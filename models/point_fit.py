"""A fit in two stages, by maximum likelihood or at the posterior's mode."""

from concurrent.futures import Executor

import pandas as pd
from numpy.typing import ArrayLike

from circopula.models.checks.goodness import GoodnessOfFit, goodness_of_fit
from circopula.models.estimation.methods import result_of
from circopula.models.estimation.point import Point
from circopula.models.estimation.result import Estimates
from circopula.models.fit import Fit, Model


class PointFit[M: Model](Fit[M]):
    """A maximum, with standard errors from the Hessian, and the runners-up.

    Its `summary` has profile intervals; Wald's alone where profiling would take minutes.
    A fit in two stages has sandwich errors and Student's t intervals.
    """

    kind = result_of
    result: Point

    @property
    def std_errors(self) -> Estimates:
        """From the Hessian or, in two stages, a sandwich. Beside a wall see `intervals`."""
        return self.result.std_errors

    @property
    def loglik(self) -> float:
        """The log-likelihood, as a density per radian whatever the units."""
        return self.result.loglik

    @property
    def converged(self) -> bool:
        return self.result.converged

    @property
    def n_parameters(self) -> int:
        return self.result.n_parameters

    @property
    def aic(self) -> float:
        return self.result.aic

    @property
    def bic(self) -> float:
        return self.result.bic

    @property
    def modes(self) -> pd.DataFrame:
        """The maxima that the search met, best first; with one mean, the walls around each."""
        return self.result.modes

    def profile(self, name: str, values: ArrayLike) -> pd.Series:
        """A scalar parameter's profile log-likelihood (for a MAP, log posterior) at `values`.

        For a fit in two stages, the dependence is maximised with the rest of the marginal held.
        """
        return self.result.profile(name, values)

    def intervals(self, prob: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood intervals beside Wald's, and where the latter mislead.

        An interval is the hull of all values, in any cell, that the likelihood-ratio test keeps.
        Parameters that depend on several coordinates (`phi`, `ratio`, `angle`, and most `weights`
        and `corr`) have no profile here. For a fit in two stages, `lower` and `upper` are
        Student's t intervals on each parameter's unbounded scale.
        """
        return self.result.intervals(prob)

    def goodness_of_fit(
        self,
        replicates: int = 199,
        random_seed: int | None = None,
        executor: Executor | None = None,
    ) -> GoodnessOfFit:
        """A test of the marginal, the residuals and their independence, by parametric bootstrap."""
        return goodness_of_fit(self.result, replicates, random_seed, executor)
