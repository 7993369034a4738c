"""`pm.sample` for hand-written models, with or without walls."""

from collections.abc import Mapping, Sequence

import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from circopula.distributions.backend.evaluate import evaluate
from circopula.models.findings import extra, warn
from circopula.models.inference import arguments
from circopula.models.inference.arguments import InitialValues
from circopula.models.inference.density import Density, has_walls
from circopula.models.inference.diagnostics import sampler_findings
from circopula.models.inference.posterior import Settings, draw_posterior
from circopula.models.inference.turning import centre_angles, computable
from circopula.models.runtime.parallel import Seed, generator, seeds


def sample(
    draws_or_model: int | pm.Model | None = None,
    /,
    *,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    max_treedepth: int | None = None,
    random_seed: Seed = None,
    progressbar: bool | str | None = None,
    quiet: bool = False,
    initvals: InitialValues = None,
    var_names: Sequence[str] | None = None,
    idata_kwargs: Mapping[str, object] | None = None,
    compute_convergence_checks: bool = True,
    nuts_sampler: str | None = None,
    nuts: Mapping[str, object] | None = None,
    model: pm.Model | None = None,
    compile: bool = True,
    **pymc_options: object,
) -> xr.DataTree:
    """Sample a hand-written PyMC model that has a `CircularCopula`, in place of `pm.sample`.

    With a free mean or origin, the Gaussian copula's likelihood jumps wherever the origin passes
    an observed angle, and plain NUTS does not cross these walls. This sampler alternates NUTS
    inside a cell, the stretch between two walls, with Metropolis jumps to other cells.

    Where the model is periodic in a variable whose draws straddle the end of its range, they are
    turned to lie around their circular mean, so that ArviZ's summaries hold. Ctrl-C returns the
    draws so far, with a warning; before the first draw it raises `KeyboardInterrupt`.

    Args:
        draws_or_model: `sample(1000)` is `sample(draws=1000)`; `sample(m)` is `sample(model=m)`.
        draws: For each chain; 1000 by default. Raise it if the effective sample size is low.
        tune: Warm-up iterations for each chain; 500 by default. Raise it if the chains disagree.
        chains: 4 by default.
        cores: Chains that run at once, in threads; by default one for each core.
        target_accept: 0.9 by default. Raise it to 0.95 or 0.99 if there are divergences.
        max_treedepth: The most doublings of a trajectory; 10 by default.
        random_seed: An integer, a list of them, a `Generator` or a `RandomState`.
        progressbar: False hides it.
        quiet: True hides the progress bar too.
        initvals: As for `pm.sample`: a dict, or one for each chain. The search and the chains
            start there. By default the chains start near the best modes, which is usually better.
        var_names: The variables to keep in `posterior`, to leave large ones out.
        idata_kwargs: `log_likelihood`, `log_prior`, `coords` and `dims`, as for `pm.sample`.
        compute_convergence_checks: False silences the warnings about R̂ and divergences.
        nuts_sampler: "nutpie" or "pymc" hands a model without walls to `pm.sample`, with all the
            other arguments and with PyMC's defaults. A model with walls is refused.
        nuts: `target_accept` and `max_treedepth`, or any option of the chosen `nuts_sampler`.
        model: By default the one whose `with` block this is.
        compile: False starts at once and runs slower, which suits a short run.
        **pymc_options: The rest of `pm.sample`'s (`init`, `step`, `callback`, ...). They go to
            the chosen `nuts_sampler`; without one, they are refused unless at their defaults.

    Returns:
        An ArviZ tree, as from `pm.sample`. If there are walls, its group `cells` has the posterior
        probability of each cell.

    Examples:
        This run is far too short for real use.

        >>> with pm.Model():
        ...     marginal = cc.VonMises(pm.VonMises("mu", 0.0, 0.1), 20.0)
        ...     y = cc.CircularCopula("y", marginal, cc.AR1(0.5), observed=[0.9, 1.2, 1.1, 0.8])
        ...     idata = cc.sample(20, tune=20, chains=1, compile=False, random_seed=0)
        >>> round(idata.posterior["mu"].median().item())
        1
    """
    draws, model = arguments.draws_and_model(draws_or_model, draws, model)
    names = arguments.reported_names(model, var_names)
    free_names = [rv.name for rv in model.free_RVs]
    nuts_options, other_nuts_options = arguments.split_nuts_options(
        nuts, target_accept=target_accept, max_treedepth=max_treedepth
    )
    # Each sampler has its own defaults for these, so only those that are set are passed on.
    run_options: dict = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores,
        "progressbar": False if quiet else progressbar,
    }
    run_options = {name: value for name, value in run_options.items() if value is not None}

    if nuts_sampler is not None:
        _check_handover(model, nuts_sampler, compile)
        if nuts_options or other_nuts_options:
            run_options["nuts"] = other_nuts_options | nuts_options
        idata = pm.sample(
            model=model,
            nuts_sampler=nuts_sampler,
            random_seed=generator(random_seed),
            quiet=quiet,
            initvals=initvals,
            # Turning the angles needs every free variable.
            var_names=None if var_names is None else list(dict.fromkeys(names + free_names)),
            idata_kwargs=dict(idata_kwargs or {}),
            compute_convergence_checks=compute_convergence_checks,
            **run_options,
            **pymc_options,
        )
        if isinstance(idata, xr.DataTree):
            with extra("The turning of angles to their mean"):
                centre_angles(idata, model)
            if var_names is not None:
                _keep_only(idata, names)
        return idata

    arguments.refuse_others(other_nuts_options | pymc_options)
    extras = arguments.Extras.read(idata_kwargs)
    settings = Settings(
        **run_options, **nuts_options, random_seed=generator(random_seed), compile=compile
    )
    settings.check()
    density = Density(model)
    deterministics = [variable for variable in computable(model) if variable.name in names]
    density.reported = [*density.variables, *deterministics]
    idata = _run_our_sampler(model, density, settings, initvals)
    _add_pymcs_jacobians(idata, model, density)
    _add_random_deterministics(idata, model, names)
    extras.add_to(idata, model, compile)  # before the turning, since a prior may end at ±π
    with extra("The turning of angles to their mean"):
        centre_angles(idata, model)
    if compute_convergence_checks:
        with extra("The convergence checks"):
            for finding in sampler_findings(idata, free_names):
                warn(finding.text)
    extras.label(idata)
    _keep_only(idata, names)
    return idata


def _check_handover(model: pm.Model, nuts_sampler: str, compile: bool) -> None:
    """Raise unless this other sampler can take the model."""
    if nuts_sampler not in ("nutpie", "pymc"):
        raise ValueError(
            f'nuts_sampler must be "nutpie" or "pymc", not {nuts_sampler!r}: '
            "the copulas run on Numba, not on JAX."
        )
    if has_walls(model):
        raise ValueError(
            f"This model's free mean or origin makes walls that {nuts_sampler}'s NUTS cannot "
            "cross, so drop nuts_sampler= or give the copula a fixed origin=."
        )
    if not compile:
        raise ValueError("compile=False is for our own sampler, so drop it or nuts_sampler=.")


def _run_our_sampler(
    model: pm.Model, density: Density, settings: Settings, initvals: InitialValues
) -> xr.DataTree:
    search_start, chain_starts = density.start, None
    if initvals is not None:
        chain_seeds = seeds(settings.random_seed, settings.chains)
        chain_starts = arguments.chain_starts(model, density, initvals, chain_seeds)
        search_start = next((x for x in chain_starts if x is not None), density.start)
    latent = density.latent()  # with these the joint mode may collapse, so they alone are moved
    free = latent if latent.any() else None
    return draw_posterior(density, {}, search_start, settings, {}, free, chain_starts=chain_starts)


def _add_pymcs_jacobians(idata: xr.DataTree, model: pm.Model, density: Density) -> None:
    """Give `lp` the Jacobians of the model's own transforms, where our sampler did without them."""
    stats = idata["sample_stats"].to_dataset()
    for rv, ours in zip(density.variables, density.transforms, strict=True):
        theirs = model.rvs_to_transforms[rv]
        if theirs is ours:
            continue
        draws = pt.constant(idata["posterior"][rv.name].to_numpy())
        unconstrained = theirs.forward(draws, *rv.owner.inputs)
        (jacobian,) = evaluate(theirs.log_jac_det(unconstrained, *rv.owner.inputs))
        stats["lp"] = stats["lp"] + jacobian.reshape(*jacobian.shape[:2], -1).sum(axis=-1)
    idata["sample_stats"] = stats


def _add_random_deterministics(idata: xr.DataTree, model: pm.Model, names: Sequence[str]) -> None:
    """Have PyMC compute the Deterministics that draw random numbers of their own."""
    lacking = [name for name in names if name not in idata["posterior"]]
    if not lacking:
        return
    with extra(", ".join(lacking)):
        posterior = idata["posterior"].to_dataset()
        computed = pm.compute_deterministics(
            posterior, var_names=lacking, model=model, progressbar=False
        )
        idata["posterior"] = posterior.merge(computed)


def _keep_only(idata: xr.DataTree, names: Sequence[str]) -> None:
    posterior = idata["posterior"].to_dataset()
    idata["posterior"] = posterior[[name for name in names if name in posterior]]
