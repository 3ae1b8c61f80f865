"""The classes that a saved file may name, and how the files of older formats become today's.

A file knows a class by its stored name and its stored fields, so the code is free to change:

- To move or rename a class, change its `module` or its `attribute`.
- To rename a field, add it to `aliases`.
- To add a field that older objects have no use for, give it a value in `OPTIONAL`.
- To add any other, or to drop or reshape a field, raise `FORMAT_VERSION` and add to `MIGRATIONS`.
- A field that only saves time, and whose default will do, belongs in `SCRATCH`.

Nothing that holds code or a command may be listed, since a file must never be able to start any.
"""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Mapping
from typing import Any

FORMAT_VERSION = 1
Fields = dict[str, Any]
OPTIONAL: Fields = {"_cautions": (), "_is_one_sequence": False} | dict.fromkeys(
    ("entry", "interval_entry", "_truncation")
)
"""Fields that a file leaves out where they have these values."""
SCRATCH = frozenset({"_quick_priors", "repeats", "feeds_store"})
"""Fields that no file holds. They come back as None."""


@dataclasses.dataclass(frozen=True)
class Stored:
    """One class, as files know it.

    Attributes:
        name: in files. It never changes.
        module: within jaxuq. It is imported when a file first names the class.
        attribute: the name of the class today, if that is another.
        aliases: for each renamed field, from its stored name to its name today.
        functions: the stored fields that are a `UserFunction` in memory.
    """

    name: str
    module: str
    attribute: str | None = None
    aliases: Mapping[str, str] = dataclasses.field(default_factory=dict)
    functions: tuple[str, ...] = ()

    def load(self) -> Any:
        return getattr(importlib.import_module(f"jaxuq.{self.module}"), self.attribute or self.name)

    def fields(self) -> dict[str, str]:
        """From each stored name of a field to its name today, in the order of the class."""
        kind, stored = self.load(), {now: name for name, now in self.aliases.items()}
        if dataclasses.is_dataclass(kind):
            names = [field.name for field in dataclasses.fields(kind) if field.name not in SCRATCH]
        else:
            names = getattr(kind, "_fields", ())
        return {stored.get(name, name): name for name in names}


def _kept(module: str, *names: str) -> list[Stored]:
    """Classes that still have their stored names and fields."""
    return [Stored(name, module) for name in " ".join(names).split()]


_ENTRIES = (
    *_kept("_results", "Cost Outputs Status"),
    *_kept("calibration._calibrated", "CalibratedModel Draws Scores"),
    *_kept("calibration._carried", "Carried"),
    *_kept("calibration._compare", "DiscrepancyComparison"),
    *_kept("calibration._conditional", "ConditionedGap"),
    *_kept("calibration._density", "LogPosterior"),
    *_kept("calibration._discrepancy", "Discrepancy GapTerm"),
    *_kept("calibration._estimates", "LeastSquares PointEstimate"),
    *_kept("calibration._forecast", "Forecast"),
    *_kept("calibration._noise", "Noise NoiseTerm"),
    *_kept("calibration._observations", "Bounds"),
    *_kept("calibration._parameters", "Parameters"),
    *_kept("calibration._result", "Calibration Tests"),
    *_kept("calibration._trial", "NoiseSeries OutputRecord ReadyExperiment"),
    *_kept("calibration._variables", "Nodes PooledData Unmeasured Variable"),
    *_kept("coupled._basis", "ComponentBasis Marginals"),
    *_kept("coupled._comparison", "CoupledComparison"),
    *_kept("coupled._conditioned", "ConditionedModel ConditionedResult JointPart"),
    *_kept("coupled._discipline", "Discipline"),
    *_kept("coupled._first_order", "FirstOrderResult"),
    *_kept("coupled._joint", "JointSurrogate"),
    *_kept("coupled._likelihood", "CouplingLikelihood"),
    *_kept("coupled._one_pass", "PassTable"),
    *_kept("coupled._result", "Calls CoupledSamples"),
    *_kept("coupled._sampling", "SolvedSamples"),
    *_kept("coupled._system", "Coupled"),
    *_kept("coupled._wiring", "Wiring"),
    *_kept("credibility._attach", "WithError"),
    *_kept("credibility._budget", "ErrorBudget"),
    *_kept("credibility._convergence", "MeshConvergence"),
    *_kept("credibility._corrected", "MeshCorrected"),
    *_kept("credibility._empirical", "CdfBand MomentIntervals"),
    *_kept("credibility._metrics", "ClassicalTests KLDivergence MultivariateReliability"),
    *_kept("credibility._resampled", "ModelFormError Resampled"),
    *_kept("credibility._roll_up", "RollUp"),
    *_kept("credibility._shared", "Labelled"),
    *_kept("credibility._validation", "Validation"),
    *_kept("credibility._validity", "ValidatedInput ValidatedModel Validity"),
    *_kept("design._allocation", "TestAllocation"),
    *_kept("design._gradient_check", "GradientCheck"),
    *_kept("design._marginals", "DataSensitivity InverseSobol MarginalPosterior"),
    *_kept("design._optimum", "CheckedStatistic Optimum ParetoFront"),
    *_kept("design._statistics", "Constraint Statistic StatisticTerm"),
    *_kept("distributions._bounded", "Beta LogUniform Triangular Uniform"),
    *_kept("distributions._copulas", "ClaytonCopula GaussianCopula StudentCopula"),
    *_kept("distributions._discrete", "Bernoulli Categorical Empirical Integer"),
    *_kept("distributions._expansion", "FieldExpansion"),
    *_kept("distributions._extreme", "GEV Gumbel GumbelMin"),
    *_kept("distributions._field", "RandomField"),
    *_kept("distributions._lifetime", "Exponential Gamma Rayleigh Weibull"),
    *_kept("distributions._marginal", "Marginal Smoothed"),
    *_kept("distributions._mixture", "Mixture"),
    *_kept("distributions._normal", "HalfNormal JohnsonSB JohnsonSL JohnsonSU LogNormal Normal"),
    *_kept("distributions._parameters", "Unknown"),
    *_kept("distributions._relations", "FormulaRelation TableRelation"),
    *_kept("distributions._spline", "QuantileSpline"),
    *_kept("distributions._symmetric", "Logistic StudentT"),
    *_kept("distributions._truncated", "Truncated"),
    *_kept("distributions._uncertain", "Block"),
    *_kept("engine._problem", "OutputLayout Problem"),
    *_kept("failure._counting", "MonteCarlo"),
    *_kept("failure._estimate", "EstimateHistory"),
    *_kept("failure._form", "FORM SORM"),
    *_kept("failure._importance", "ImportanceSampling"),
    *_kept("failure._inverse", "InverseFORM"),
    *_kept("failure._learning", "ActiveLearning"),
    *_kept("failure._located", "Location"),
    *_kept("failure._result", "Reliability Shown"),
    *_kept("failure._spread", "Spread"),
    *_kept("failure._subset", "SubsetSimulation"),
    *_kept("failure._systems", "System"),
    *_kept("fitting._anova", "Anova"),
    *_kept("fitting._averaged", "AkaikeFit FamilyFit"),
    *_kept("fitting._blended", "MixtureFit"),
    *_kept("fitting._data", "Data"),
    *_kept("fitting._fitted", "Fit"),
    *_kept("fitting._lot_fit", "LotFit"),
    *_kept("fitting._plan", "Stated"),
    *_kept("fitting._predictive", "PooledFamilies Predictive"),
    *_kept("fitting.correlation._fit", "CorrelationFit"),
    *_kept("fitting.experts._cooke", "CookeWeights"),
    *_kept("fitting.experts._pools", "LinearPool LogPool"),
    *_kept("fitting.experts._quantiles", "ElicitedDistribution"),
    *_kept("fitting.moments._matched", "MomentMatched"),
    *_kept("fitting.moments._units", "BetaPrime InverseGamma PearsonIV"),
    *_kept("fitting.nonparametric._box", "EmpiricalBox"),
    *_kept("fitting.nonparametric._density", "FittedDensity"),
    *_kept("fitting.nonparametric._kernel", "KernelDensity"),
    *_kept("fitting.nonparametric._polygon", "Polygon PolygonDensity"),
    *_kept("fitting.nonparametric._table", "DensityTable Stretch"),
    *_kept("inference._drivers", "ChainSettings"),
    *_kept("inference._frame", "AffineFrame"),
    *_kept("inference._posterior", "Posterior"),
    *_kept("inputs._dependent", "Dependent MovingNataf Statement"),
    *_kept("inputs._imprecise", "DempsterShafer DistributionFree"),
    *_kept("inputs._inputs", "Inputs Part"),
    *_kept("inputs._kinds", "Belief Fixed Interval Membership Whole WrittenInteger"),
    *_kept("models._model", "Arguments"),
    Stored("FunctionModel", "models._model", functions=("function",)),
    *_kept("networks._network", "Network"),
    *_kept("networks._reduce", "Median NetworkReduction"),
    *_kept("networks._tables", "ConditionalTable"),
    *_kept("networks._vertex", "NodeForm Vertex"),
    *_kept("networks.dynamic._dynamic", "DynamicNetwork"),
    *_kept("networks.dynamic._life", "RemainingLife"),
    *_kept("networks.dynamic._links", "Delivered Link"),
    *_kept("networks.dynamic._loop", "Channel ClosedLoop LoopHistories"),
    *_kept("networks.dynamic._slices", "Slices"),
    *_kept("networks.dynamic._state", "FilterPlan FilterState"),
    *_kept("networks.dynamic._track", "FilterTrack NetworkTrack"),
    *_kept("networks.learning._independence", "IndependenceTest"),
    *_kept("networks.learning._laws", "LogisticRegression NormalRegression Shaped Smooth"),
    *_kept("networks.learning._learn", "LearnedNetwork"),
    *_kept("networks.updating._evidence", "NetworkEvidence NodeFinding"),
    *_kept("networks.updating._posterior", "NetworkPosterior"),
    *_kept("numerics._curves", "Curves"),
    *_kept("numerics._tails", "Tails"),
    *_kept("problems._failure", "_FourBranch"),
    *_kept("problems._reference", "ReferenceProblem _GFunction"),
    *_kept("problems.fatigue._growth", "Loading Material"),
    *_kept("problems.fatigue._inspection", "Inspection"),
    *_kept("propagation._area_metric", "AreaMetric"),
    *_kept("propagation._box", "PBox"),
    *_kept("propagation._kinds", "KindSwaps"),
    *_kept("propagation._outer", "Places Whereabouts"),
    *_kept("propagation._pinch", "Pinching"),
    *_kept("propagation._propagation", "Propagation"),
    *_kept("propagation._refine", "Refinement"),
    *_kept("sensitivity._derivatives", "DerivativeMeasures"),
    *_kept("sensitivity._design", "SobolDesign"),
    *_kept("sensitivity._from_runs", "RunSensitivity"),
    *_kept("sensitivity._morris", "MorrisEffects"),
    *_kept("sensitivity._shapley", "ShapleyEffects"),
    *_kept("sensitivity._sobol", "SobolIndices"),
    *_kept("sensitivity._switch_off", "SwitchOffEffects"),
    *_kept("surrogates._adaptive", "AdaptiveHistory"),
    *_kept("surrogates._chaos", "ChaosLatent PolynomialChaos"),
    *_kept("surrogates._cokriging", "CoKriging Inherited Lifted TwoLevelOutput"),
    *_kept("surrogates._columns", "InputColumns"),
    *_kept("surrogates._compose", "Composed"),
    *_kept("surrogates._draws", "GaussianLatent Waves"),
    *_kept("surrogates._gp", "GaussianOutput GaussianProcess"),
    *_kept("surrogates._kernels", "KernelProduct KernelSum Matern SquaredExponential"),
    *_kept("surrogates._output", "Output SurrogateError"),
    *_kept("surrogates._polynomials", "Germ PolynomialBasis"),
    *_kept("surrogates._process", "Process Trend"),
    *_kept("surrogates._runs", "Response"),
    *_kept("surrogates._surrogate", "MeanModel RunRecord"),
    *_kept("surrogates._validation", "SurrogateValidation"),
)
STORED = {entry.name: entry for entry in _ENTRIES}

MIGRATIONS: dict[tuple[int, str], Callable[[Fields], tuple[str, Fields]]] = {}
"""By format version and stored name: from an object's fields to its name and fields in the next.

The fields are already decoded, and so hold today's objects.
"""


def migrated(name: str, fields: Fields, version: int) -> tuple[str, Fields]:
    for older in range(version, FORMAT_VERSION):
        if (older, name) in MIGRATIONS:
            name, fields = MIGRATIONS[older, name](fields)
    return name, fields


@functools.cache
def _by_place() -> dict[tuple[str, str], Stored]:
    return {(f"jaxuq.{own.module}", own.attribute or own.name): own for own in STORED.values()}


def entry_of(kind: type) -> Stored | None:
    """None for a class that cannot be saved, such as a user's subclass of one that can."""
    return _by_place().get((kind.__module__, kind.__qualname__))
