"""A posterior, joint or in two stages."""

import pandas as pd
import xarray as xr

from circopula.models.checks import arviz_groups
from circopula.models.estimation.methods import result_of
from circopula.models.estimation.posterior import Posterior
from circopula.models.fit import Fit, Model


class PosteriorFit[M: Model](Fit[M]):
    """Draws from the posterior.

    Its `estimates` are means, and its `summary` adds equal-tailed intervals and diagnostics. For a
    direction the mean is circular, `sd` is the rms angle from it, and intervals run anticlockwise.
    """

    kind = result_of
    result: Posterior

    @property
    def idata(self) -> xr.DataTree:
        """The ArviZ tree, in radians. `log_likelihood` and `log_prior` are added on first use.

        So are the projected copula's radii, up to five million values. Two stages that allow for
        dependence have no `log_likelihood`, since `az.loo` would be wrong: use `cross_validate`.
        """
        return arviz_groups.completed(self.result)

    def posterior_predictive(
        self, random_seed: int | None = None, *, given_others: bool = False
    ) -> xr.DataTree:
        """A tree for `az.plot_ppc_dist`, `az.loo_pit` and the like, in radians.

        Its `posterior_predictive`, `observed_data` and `log_likelihood` have a value for each
        observed angle, and the first two lie in the same range. The chains are thinned if the
        predictive would pass 10 million values. `idata` is left as it is.

        Args:
            random_seed: Of the predictive draws.
            given_others: Draw each angle given all the other observed ones, not new data sets.
                `az.loo_pit` then checks the dependence as well as the marginal.
        """
        return arviz_groups.posterior_predictive(self.result, given_others, random_seed)

    @property
    def cells(self) -> pd.DataFrame:
        """The posterior `mass` of each cell that was visited: `lower` to `upper`, anticlockwise."""
        return self.result.cells

    @property
    def mass_left_out(self) -> float:
        """The mass of the cells that no draw fell in, estimated from the screen of them all."""
        return self.result.mass_left_out
