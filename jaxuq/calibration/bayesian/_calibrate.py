"""Bayesian calibration of a model's parameters on test data."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax import Array

from ...errors import UQError
from ...fitting import parameters_at
from ...inference import check_options, issue_warnings
from ...kernels import compiling_ahead, unbound
from ...results import analysis
from ...runtime import check_key, host_errors, is_eager, on_cpu, on_cpu_if_small, refuse_gradient
from ..likelihood._log_posterior import LogPosterior
from ..likelihood._parameters import Parameters
from ..likelihood._plan import CalibrationPlan
from ..likelihood._terms import listed
from ..posterior._calibration import Calibration
from ..specification._discrepancy import Discrepancy
from ..specification._observations import Experiment
from ._assemble import assemble, assess, check_likelihood
from ._modular import hyperparameter_mode
from ._sampling import Method, SamplerSettings, sample, with_evidence

_MAX_GROWN_RUNS = 2**17


def inferred_parameters(plan: CalibrationPlan) -> Parameters:
    parameters = plan.parameters()
    if not parameters.inferred:
        raise UQError(
            "Nothing is left to infer: a plain number is fixed. Give a prior, such as Normal(5, 1)."
        )
    return parameters


def log_posterior(
    model: Any,
    priors: Any,
    *,
    x: Any = None,
    y: Any = None,
    noise: Any = None,
    discrepancy: Any = None,
    specimen: Any = None,
    times: Any = None,
    experiments: Sequence[Experiment] = (),
    num_nodes: int | None = None,
) -> LogPosterior:
    """The density that `calibrate` samples, for a sampler or a NumPyro model of your own.

    The arguments are those of `calibrate`. The nodes are not checked here, and do not grow.

    Returns:
        A `LogPosterior`, which is a function of a vector of unbounded coordinates.
    """
    data = {"specimen": specimen, "times": times, "experiments": experiments}
    plan = CalibrationPlan(model, priors, x=x, y=y, noise=noise, discrepancy=discrepancy, **data)
    # It outlives this call, and must then follow any edit of the model.
    return unbound(plan.density(inferred_parameters(plan), num_nodes))


def without_gradient(density: LogPosterior) -> LogPosterior:
    message = (
        "Markov chains have no gradient in the data or the priors. Differentiate least_squares or "
        "log_posterior instead."
    )
    return jax.tree.map(
        lambda x: (
            refuse_gradient(message, x, x)
            if isinstance(x, jax.core.Tracer) and x.dtype.kind == "f"
            else x
        ),
        density,
    )


def _trace_kernels(
    plan: CalibrationPlan, density: LogPosterior, settings: SamplerSettings, key: Array
) -> None:
    """The calls of a run, for `compiling_ahead`."""
    sample(plan, density, settings._replace(progress=False), key)
    origin = np.zeros((1, density.size))
    assess(plan, density, origin)
    parameters_at(density._parameters, origin)


def _placement(
    plan: CalibrationPlan, settings: SamplerSettings, num_nodes: int | None
) -> contextlib.AbstractContextManager[Any]:
    """A context that runs on the CPU, if one step of the sampler has too little work for a GPU."""
    if on_cpu() or not is_eager():
        return contextlib.nullcontext()
    chains = settings.chains
    count = chains.num_chains * (chains.num_draws if chains.method == "smc" else 1)
    widest = max(experiment.problem.layout.widest for experiment in plan.experiments_read)
    return on_cpu_if_small(
        count * plan.density(inferred_parameters(plan), num_nodes).num_runs * widest
    )


def run_calibration(
    plan: CalibrationPlan,
    settings: SamplerSettings,
    key: Array,
    *,
    modular: bool,
    evidence: bool,
    num_nodes: int | None,
) -> Calibration:
    """`calibrate`, without issuing the warnings."""
    check_key(key)
    with _placement(plan, settings, num_nodes):
        parameters, held = inferred_parameters(plan), {}
        if modular:
            held = hyperparameter_mode(plan, plan.density(parameters, num_nodes), key)
            plan.priors.entries |= held
            parameters = inferred_parameters(plan)
        growth = 1
        while True:
            density = without_gradient(plan.density(parameters, num_nodes, growth=growth))
            depth = max(bool(t.outer.positions) + bool(t.inner.positions) for t in density._trials)
            shifted = (
                plan.density(parameters, num_nodes, growth=growth, is_moved=True) if depth else None
            )
            with compiling_ahead(functools.partial(_trace_kernels, plan, density, settings, key)):
                sampled = sample(plan, density, settings, key)
            probed = check_likelihood(plan, density, shifted, sampled)
            can_grow = num_nodes is None and is_eager() and not plan.is_costly and growth < 64
            can_grow = can_grow and density.num_runs * 4**depth <= _MAX_GROWN_RUNS
            if not (can_grow and probed.needs_more_nodes):
                break
            growth *= 4
        if evidence:
            sampled = with_evidence(plan, density, sampled, key, settings.progress)
        return assemble(plan, density, sampled, probed, held, key, settings.progress)


@analysis
def calibrate(
    model: Any,
    priors: Any,
    *,
    x: Any = None,
    y: Any = None,
    noise: Any = None,
    key: Array,
    discrepancy: Any = None,
    specimen: Any = None,
    times: Any = None,
    experiments: Sequence[Experiment] = (),
    method: Method = "auto",
    modular: bool = False,
    evidence: bool = False,
    num_draws: int = 1024,
    num_warmup: int = 384,
    num_chains: int = 4,
    num_nodes: int | None = None,
    target_acceptance: float = 0.85,
    progress: bool | None = None,
) -> Calibration:
    """The posterior of a model's parameters, given tests: y = model(x) + discrepancy(x) + noise.

    Where the model gives NaN, the likelihood is zero. A surrogate's error enters the likelihood.
    With NUTS this works under `jit` and `vmap`, and new data of one shape compile nothing.

    A stochastic model has `RandomKey()` among the priors, and gets a synthetic likelihood: each
    test's outputs are taken as jointly normal, with their mean and covariance over many keys.

    Args:
        priors: a distribution for each parameter, a number for a fixed one, and `per_test`,
            `per_specimen` or `shared` for an input that was not measured. Also `Inputs`, an
            earlier posterior, or a list of all those.
        x: columns by argument, with a row for each test. An entry may be a tuple (low, high), and
            a column `Bounds`; or a distribution or `Data`, from which each test draws its own.
        y: a column, or a dict of them by output. An entry may be a tuple (low, high) with an
            infinite end for censoring, or None if it is missing; a column may be `Bounds`.
        noise: the sd of a measurement, a prior on it, "infer" for the prior 1/sd, or a `Noise`;
            also a dict of those by output. With a `RandomKey` it may be left out.
        discrepancy: a `Discrepancy` or the name of its form, a list of them, or a dict by output.
        specimen: a label for each test. Without it, all tests are of one specimen.
        times: of the elements of an output that is an array; by default 0, 1, 2 and so on.
        experiments: more tests, each set with its own inputs, noise or model.
        method: "auto" is NUTS. It is "smc" without derivatives or with several modes, and
            "quadrature" for one or two unknowns of a costly likelihood.
        modular: estimate the sds and lengths of the discrepancy first, and hold them there.
        evidence: also find `log_evidence`, which "smc" and "quadrature" always give.
        num_draws, num_warmup: of each chain.
        num_nodes: of each average over unmeasured inputs. By default it grows until it suffices.
            With a `RandomKey` it is the keys of each test, from 256 by default.
        target_acceptance: of NUTS. Raise it towards 1 against divergences.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `Calibration`: the posterior, which `calibrated` turns into a predictive model.

    References:
        Kennedy and O'Hagan (2001), Bayesian calibration of computer models; Hoffman and Gelman
        (2014) for NUTS; Ching and Chen (2007) for tempered SMC; Wood (2010) for the synthetic
        likelihood.

    Examples:
        With a wide prior, the slope is that of least squares, and its sd is 0.3 / sqrt(1 + 4 + 4).

        >>> import jax
        >>> import jaxuq as uq
        >>> tests = {"x": {"load": [1.0, 2.0, 2.0]}, "y": [3.0, 5.8, 6.2], "noise": 0.3}
        >>> prior = {"k": uq.Normal(0.0, 10.0)}
        >>> key = jax.random.key(0)
        >>> posterior = uq.calibrate(lambda k, load: k * load, prior, **tests, key=key)
        >>> print(f"{posterior.mean['k']:.1f} {posterior.sd['k']:.1f}")
        3.0 0.1
    """
    settings = SamplerSettings.checked(
        method, (num_draws, num_warmup, num_chains), target_acceptance, progress
    )
    data = {"specimen": specimen, "times": times, "experiments": experiments}
    with host_errors():
        plan = CalibrationPlan(
            model, priors, x=x, y=y, noise=noise, discrepancy=discrepancy, **data
        )
        result = run_calibration(
            plan, settings, key, modular=modular, evidence=evidence, num_nodes=num_nodes
        )
    return issue_warnings(result)


@analysis
def calibrate_multifidelity(
    model: Any,
    priors: Any,
    *,
    key: Array,
    x_high: Any,
    y_high: Any,
    noise_high: Any = 0.0,
    correction: Any = "gp",
    x: Any = None,
    y: Any = None,
    noise: Any = None,
    discrepancy: Any = None,
    times: Any = None,
    experiments: Sequence[Experiment] = (),
    **options: Any,
) -> Calibration:
    """Calibrate a low-fidelity model on a few high-fidelity runs and on tests, in one likelihood.

    The runs see the model plus `correction`, and the tests see that plus `discrepancy`. The other
    arguments are those of `calibrate`; without `x` and `y`, only the runs are used.

    Args:
        x_high, y_high: the high-fidelity runs. A parameter that is a column here is known in them.
        noise_high: the sd of their scatter, such as from a mesh.
        correction: a `Discrepancy` or the name of its form. It is named "correction".
        **options: go to `calibrate`, such as `method` and `num_draws`.

    Returns:
        A `Calibration`, in which the correction is one more discrepancy.

    References:
        Kennedy and O'Hagan (2000); Absi and Mahadevan (2016).
    """
    check_options(options, calibrate)
    if len(corrections := listed(correction)) != 1:
        raise UQError('correction must be one Discrepancy, or a form such as "gp".')
    settings = ("sd", "length", "mean", "smoothness", "inputs", "embedded")
    stated = {setting: getattr(corrections[0], setting) for setting in settings}
    named_correction = Discrepancy(corrections[0].form, name="correction", **stated)
    runs = Experiment(
        x=x_high,
        y=y_high,
        noise=noise_high,
        discrepancy=named_correction,
        times=times,
        name="high",
    )
    both = [named_correction, *listed(discrepancy)]
    options |= {"key": key, "x": x, "y": y, "noise": noise, "times": times}
    return calibrate(model, priors, discrepancy=both, experiments=[*experiments, runs], **options)
