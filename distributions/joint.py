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
    if values.ndim <= 2:
        return pt.atleast_2d(values)
    return values.reshape((-1, values.shape[-1]))


class Joint(Component):
    """The distribution of angles (..., K); leading axes are independent replicates."""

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
        self.marginal, self.kernel, self.copula = marginal, kernel, copula
        self.origin = None if origin is None else as_float(origin)
        self.resolution = resolution
        self.signed = True  # draws lie around zero, not from zero up

    @property
    def has_seam(self) -> bool:
        """Whether the density jumps at the origin. That of independent angles never does."""
        return self.copula.has_seam and not self.kernel.independent

    def seam(self) -> Tensor:
        """The origin, given or implied."""
        if self.origin is not None:
            return self.origin
        return self.marginal.centre() + np.nan_to_num(self.marginal.periods()) / 2

    def batch_shape(self) -> tuple[Tensor, ...]:
        """The leading axes that the parameters imply."""
        parts = [*self.marginal.batches(), *(batch[..., None] for batch in self.kernel.batches())]
        return tuple(pt.broadcast_shape(self.seam(), pt.zeros(1), *parts))[:-1]

    def transform(self, y: Tensor) -> tuple[Tensor, ...]:
        """The angles' scores, their marginal log-densities and, if rounded, the scores' blur."""
        if self.resolution is None:
            return self.marginal.transform(y, self.origin)
        z, *rest = self.marginal.transform_rounded(y, self.origin, self.resolution)
        # Without a seam nothing need keep clear of the origin, and a jump there would harm.
        return z if self.has_seam else self.marginal.transform(y, self.origin)[0], *rest

    def _arrange(self, y: Tensor) -> tuple[Tensor, Kernel, Scores, Tensor]:
        """The broadcast angles; the kernel, scores and marginal log-densities row by row."""
        batches = [batch[..., None] for batch in self.kernel.batches() if batch.ndim]
        y = pt.broadcast_arrays(y, *batches)[0]
        z, log_density, *blur = self.transform(y)
        if any(n == 1 for n in pt.atleast_Nd(y, n=z.ndim).type.shape[:-1]):
            y = pt.broadcast_arrays(y, z)[0]  # the marginal's parameters may add replicates
        kernel = self.kernel.flattened(tuple(y.shape)[:-1])
        scores = Scores(_rows(z), _rows(~pt.isnan(y)))
        if self.resolution is not None:
            of_share = self.resolution**2 / 12 * pt.exp(2 * log_density)
            of_share = pt.switch(np.isnan(self.marginal.periods()), 0, of_share)
            scores = scores._replace(blur=self.copula.blur(kernel, _rows(blur[0]), _rows(of_share)))
        return y, kernel, scores, _rows(log_density)

    def marginal_logp(self, y: Tensor) -> Tensor:
        """The log-density of all the angles, were they independent."""
        return pt.switch(pt.isnan(y), 0, self.transform(y)[1]).sum()

    @property
    def rounds_exactly(self) -> bool:
        """Whether the likelihood is the probability of the intervals, and not a normal blur's."""
        plain = self.has_seam and self.kernel.first_order and not self.marginal.periods().ndim
        return bool(self.resolution and plain and self.marginal.period)

    def _rounded_logp(self, y: Tensor, kernel: Kernel, present: Tensor) -> Tensor:
        step, filled = self.resolution or 0.0, pt.switch(pt.isnan(y), 1.0, y)
        nodes = rounded_markov.nodes(filled, -self.marginal.past(filled, self.seam()), step)
        z = self.marginal.transform(nodes, self.origin)[0].reshape((-1, *present.shape))
        logp = rounded_markov.log_probability(z.transpose(1, 2, 0), kernel.steps(), present)[0]
        return logp - present.sum(axis=1) * np.log(step)

    def logp(self, y: Tensor) -> Tensor:
        """The log-density of each replicate, with NaN integrated out."""
        y, kernel, scores, log_density = self._arrange(y)
        if self.rounds_exactly:
            logp = self._rounded_logp(y, kernel, scores.present)
        else:
            logp = pt.switch(scores.present, log_density, 0).sum(axis=1)
            if not self.kernel.independent or self.copula.latent_values() is not None:
                logp += self.copula.log_density(kernel, scores)
        return logp if y.ndim == 2 else logp.reshape(y.shape[:-1], ndim=y.ndim - 1)

    def error(self, y: Tensor) -> Tensor:
        """About how far the sum of `logp` is from exact; ∞ if an iteration did not converge."""
        _, kernel, scores, _ = self._arrange(y)
        return self.copula.error(kernel, scores).sum()

    def integrated(self, y: Tensor, seed: Tensor) -> dict[str, Tensor]:
        """A draw (replicate, point), given y, of each variable that the copula integrates out."""
        _, kernel, scores, _ = self._arrange(y)
        return self.copula.integrated(kernel, scores, seed)

    def wall_angles(self, y: Tensor) -> list[Tensor]:
        """Where the origin meets a wall: at the angles, or at the ends of their intervals."""
        half = (self.resolution or 0.0) / 2
        return [y - half, y + half] if self.rounds_exactly else [y]

    def from_noise(self, noise: Tensor) -> Tensor:
        """Angles drawn from standard normal noise of shape (2, ..., K)."""
        shape = tuple(noise.shape)[1:]
        kernel = self.kernel.flattened(shape[:-1])
        z = self.copula.from_noise(kernel, _rows(noise[0]), _rows(noise[1]))
        y = self.marginal.from_scores(z.reshape(shape), self.origin)
        periods = self.marginal.periods()
        if self.resolution is not None:
            y = pt.switch(np.isnan(periods), y, pt.round(y / self.resolution) * self.resolution)
        low = -periods / 2 * self.signed
        return pt.switch(np.isnan(periods), y, low + (y - low) % periods)

    def law(self, y: Tensor, target: Target) -> list[Tensor]:
        """The arguments of the copula's law, each of shape (..., point) or (..., point, part)."""
        y, kernel, scores, _ = self._arrange(y)
        if isinstance(target, Windows):
            arguments = windowed_law(self.copula, kernel, scores, target)
        else:
            arguments = self.copula.law(kernel, scores, target)
        return [a.reshape((*tuple(y.shape)[:-1], *tuple(a.shape)[1:])) for a in arguments]

    def simulate(self, y: Tensor, new: Points, seed: Tensor, count: Tensor) -> Tensor:
        """Joint draws (count, ..., point) of the scores at new points, given y."""
        y, kernel, scores, _ = self._arrange(y)
        z = self.copula.simulate(kernel, scores, new, seed, count)
        return z.reshape((count, *tuple(y.shape)[:-1], z.shape[-1]))

    def latent_sampler(self, y: np.ndarray, parameters: Sequence[Tensor] = ()) -> LatentSampler:
        """Draws of the copula's latent variable given these angles, in their shape."""
        z = _rows(self.transform(pt.constant(y))[0])
        scores = Scores(z, ~np.isnan(y).reshape(-1, y.shape[-1]))
        draw = self.copula.latent_sampler(self.kernel.flattened(y.shape[:-1]), scores, parameters)
        return lambda values, rng: draw(values, rng).reshape(y.shape)

    def without_latent(self, present: np.ndarray) -> Self:
        """With the copula's latent variable integrated out, for angles at these points."""
        if self.copula.latent_values() is None:
            return self
        copula, anywhere = self.copula.without_latent(), present.reshape(-1, present.shape[-1])
        return self.replace(copula=copula, kernel=copula.prepared(self.kernel, anywhere.any(0)))

    def prepared(self, observed: np.ndarray | None) -> Self:
        """With the kernel ready for these angles, if they are known, and draws in their range."""
        if observed is None:
            return self.replace(kernel=self.copula.prepared(self.kernel, None))
        present = ~np.isnan(observed).reshape(-1, observed.shape[-1])
        turns = observed / self.marginal.periods()
        signed = bool((turns < 0).any() or not (turns > 0.5).any())
        return self.replace(kernel=self.copula.prepared(self.kernel, present.any(0)), signed=signed)
