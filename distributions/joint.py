"""A marginal, a kernel and a copula joined: one definition for density, draws and kriging."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Component, as_float
from circopula.distributions.copulas import Copula, rounded_markov
from circopula.distributions.copulas.base import LatentSampler, Points, Target, Windows
from circopula.distributions.copulas.windows import windowed_law
from circopula.distributions.kernels import Kernel
from circopula.distributions.marginals import Marginal
from circopula.distributions.solvers.base import Scores


def _rows(values: Tensor) -> Tensor:
    """Flatten the leading axes: (..., point) becomes (replicate, point)."""
    if values.ndim <= 2:
        return pt.atleast_2d(values)
    return values.reshape((-1, values.shape[-1]))


def _in_any_replicate(present: np.ndarray) -> np.ndarray:
    """Reduce a mask (..., point) to the points that are observed at least once."""
    return present.reshape(-1, present.shape[-1]).any(axis=0)


class Joint(Component):
    """The distribution of angles (..., K); leading axes are independent replicates.

    docs/mathematics.md gives the formulas, in "The density" and "Rounding".
    """

    def __init__(
        self,
        marginal: Marginal,
        kernel: Kernel,
        copula: Copula,
        origin: Tensor | None = None,
        resolution: float | None = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"Expected a kernel such as AR1(rho, size=5), not {kernel!r}.")
        if resolution is not None and not 0 < resolution <= np.pi / 2:
            raise ValueError(
                f"resolution must be above 0 and at most π/2, not {resolution} radians."
            )
        copula.check(kernel)
        self.marginal = marginal
        self.kernel = kernel
        self.copula = copula
        self.origin = None if origin is None else as_float(origin)
        self.resolution = resolution
        self.signed = True  # whether draws lie in [−π, π), and not in [0, 2π)

    @property
    def has_seam(self) -> bool:
        """Whether the density jumps at the origin. That of independent angles never does."""
        return self.copula.has_seam and not self.kernel.independent

    def seam(self) -> Tensor:
        """Return the origin: the one given, or else the point opposite the marginal's centre."""
        if self.origin is not None:
            return self.origin
        return self.marginal.centre() + np.nan_to_num(self.marginal.periods()) / 2

    def batch_shape(self) -> tuple[Tensor, ...]:
        """Return the shape of the replicates that the parameters imply."""
        # A marginal's parameters have an axis for the points already; a kernel's need one.
        batches = [*self.marginal.batches(), *(batch[..., None] for batch in self.kernel.batches())]
        return tuple(pt.broadcast_shape(self.seam(), pt.zeros(1), *batches))[:-1]

    def transform(self, y: Tensor) -> tuple[Tensor, ...]:
        """Return the angles' normal scores and marginal log-densities.

        For rounded angles there is a third tensor: the variance that rounding adds to each score.
        """
        if self.resolution is None:
            return self.marginal.transform(y, self.origin)
        z, log_density, variance = self.marginal.transform_rounded(y, self.origin, self.resolution)
        if not self.has_seam:
            # Those scores keep clear of the origin by a jump, which here would only do harm.
            z = self.marginal.transform(y, self.origin)[0]
        return z, log_density, variance

    def _arrange(self, y: Tensor) -> tuple[Tensor, Kernel, Scores, Tensor]:
        """Lay the angles out for the copula, which takes a single axis of replicates.

        Returns:
            The angles (..., point), broadcast against the parameters; the kernel, with its batch
            flattened; and the scores and marginal log-densities, both (replicate, point).
        """
        batches = [batch[..., None] for batch in self.kernel.batches() if batch.ndim]
        y = pt.broadcast_arrays(y, *batches)[0]
        z, log_density, *if_rounded = self.transform(y)
        if any(length == 1 for length in pt.atleast_Nd(y, n=z.ndim).type.shape[:-1]):
            y = pt.broadcast_arrays(y, z)[0]  # the marginal's parameters may add replicates
        kernel = self.kernel.flattened(tuple(y.shape)[:-1])
        scores = Scores(_rows(z), _rows(~pt.isnan(y)))
        if self.resolution is not None:
            (score_variance,) = if_rounded
            # Rounding is uniform over h, so it adds the variance (h f(y))² / 12 to the cdf F(y).
            cdf_variance = self.resolution**2 / 12 * pt.exp(2 * log_density)
            cdf_variance = pt.switch(np.isnan(self.marginal.periods()), 0, cdf_variance)
            blur = self.copula.blur(kernel, _rows(score_variance), _rows(cdf_variance))
            scores = scores._replace(blur=blur)
        return y, kernel, scores, _rows(log_density)

    def marginal_logp(self, y: Tensor) -> Tensor:
        """Return the log-density of all the angles, were they independent."""
        _, log_density, *_ = self.transform(y)
        return pt.switch(pt.isnan(y), 0, log_density).sum()

    @property
    def rounds_exactly(self) -> bool:
        """Whether the likelihood is the intervals' probability, not its normal approximation."""
        if not (self.resolution and self.has_seam and self.kernel.first_order):
            return False
        has_one_marginal = self.marginal.periods().ndim == 0
        return has_one_marginal and bool(self.marginal.period)

    def _rounded_logp(self, y: Tensor, kernel: Kernel, present: Tensor) -> Tensor:
        """Return each replicate's log-probability of its intervals, per unit of their widths."""
        step = self.resolution or 0.0
        filled = pt.switch(pt.isnan(y), 1.0, y)  # any finite angle will do: `present` masks it
        nodes = rounded_markov.nodes(filled, -self.marginal.past(filled, self.seam()), step)
        z = self.marginal.transform(nodes, self.origin)[0].reshape((-1, *present.shape))
        logp = rounded_markov.log_probability(z.transpose(1, 2, 0), kernel.steps(), present)[0]
        return logp - present.sum(axis=1) * np.log(step)

    def logp(self, y: Tensor) -> Tensor:
        """Return the log-density of each replicate, with NaN integrated out."""
        y, kernel, scores, log_density = self._arrange(y)
        if self.rounds_exactly:
            logp = self._rounded_logp(y, kernel, scores.present)
        else:
            logp = pt.switch(scores.present, log_density, 0).sum(axis=1)
            if not self.kernel.independent or self.copula.latent_values() is not None:
                logp += self.copula.log_density(kernel, scores)
        return logp if y.ndim == 2 else logp.reshape(y.shape[:-1], ndim=y.ndim - 1)

    def error(self, y: Tensor) -> Tensor:
        """Estimate how far the sum of `logp` is from exact: ∞ if an iteration did not converge."""
        _, kernel, scores, _ = self._arrange(y)
        return self.copula.error(kernel, scores).sum()

    def integrated(self, y: Tensor, seed: Tensor) -> dict[str, Tensor]:
        """Draw each variable (replicate, point) that the copula integrates out, given y."""
        _, kernel, scores, _ = self._arrange(y)
        return self.copula.integrated(kernel, scores, seed)

    def wall_angles(self, y: Tensor) -> list[Tensor]:
        """Return where the origin meets a wall: the angles, or the ends of their intervals."""
        if not self.rounds_exactly:
            return [y]
        half_step = (self.resolution or 0.0) / 2
        return [y - half_step, y + half_step]

    def from_noise(self, noise: Tensor) -> Tensor:
        """Turn standard normal noise (2, ..., K) into draws of the angles (..., K)."""
        shape = tuple(noise.shape)[1:]
        kernel = self.kernel.flattened(shape[:-1])
        z = self.copula.from_noise(kernel, _rows(noise[0]), _rows(noise[1]))
        y = self.marginal.from_scores(z.reshape(shape), self.origin)
        periods = self.marginal.periods()
        if self.resolution is not None:
            y = pt.switch(np.isnan(periods), y, pt.round(y / self.resolution) * self.resolution)
        low = -periods / 2 if self.signed else np.zeros_like(periods)
        return pt.switch(np.isnan(periods), y, low + (y - low) % periods)

    def law(self, y: Tensor, target: Target) -> list[Tensor]:
        """Return the arguments of the targets' law given y: (..., point) or (..., point, part)."""
        y, kernel, scores, _ = self._arrange(y)
        if isinstance(target, Windows):
            arguments = windowed_law(self.copula, kernel, scores, target)
        else:
            arguments = self.copula.law(kernel, scores, target)
        replicates = tuple(y.shape)[:-1]
        return [rows.reshape((*replicates, *tuple(rows.shape)[1:])) for rows in arguments]

    def simulate(self, y: Tensor, new: Points, seed: Tensor, count: Tensor) -> Tensor:
        """Draw the scores (count, ..., point) at new points jointly, given y."""
        y, kernel, scores, _ = self._arrange(y)
        z = self.copula.simulate(kernel, scores, new, seed, count)
        return z.reshape((count, *tuple(y.shape)[:-1], z.shape[-1]))

    def latent_sampler(self, y: np.ndarray, parameters: Sequence[Tensor] = ()) -> LatentSampler:
        """Return a sampler of the copula's latent variable given these angles, in their shape."""
        z = _rows(self.transform(pt.constant(y))[0])
        scores = Scores(z, ~np.isnan(y).reshape(-1, y.shape[-1]))
        draw = self.copula.latent_sampler(self.kernel.flattened(y.shape[:-1]), scores, parameters)
        return lambda values, rng: draw(values, rng).reshape(y.shape)

    def without_latent(self, present: np.ndarray) -> Self:
        """Return a copy with the latent variable integrated out, for angles where `present`."""
        if self.copula.latent_values() is None:
            return self
        copula = self.copula.without_latent()
        kernel = copula.prepared(self.kernel, _in_any_replicate(present))
        return self.replace(copula=copula, kernel=kernel)

    def prepared(self, observed: np.ndarray | None) -> Self:
        """Return a copy whose kernel is ready for these angles, and which draws in their range."""
        if observed is None:
            return self.replace(kernel=self.copula.prepared(self.kernel, None))
        turns = observed / self.marginal.periods()
        from_zero_up = (turns > 0.5).any() and not (turns < 0).any()
        kernel = self.copula.prepared(self.kernel, _in_any_replicate(~np.isnan(observed)))
        return self.replace(kernel=kernel, signed=not from_zero_up)
