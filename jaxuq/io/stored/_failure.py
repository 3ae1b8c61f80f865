"""The stored classes of `failure`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("failure._counting", "MonteCarlo"),
    *unchanged("failure._estimate", "EstimateHistory"),
    *unchanged("failure._form", "FORM SORM"),
    *unchanged("failure._importance", "ImportanceSampling"),
    *unchanged("failure._inverse", "InverseFORM"),
    *unchanged("failure._learning", "ActiveLearning"),
    *unchanged("failure._located", "Location"),
    *unchanged("failure._result", "Reliability Shown"),
    *unchanged("failure._spread", "Spread"),
    *unchanged("failure._subset", "SubsetSimulation"),
    *unchanged("failure._systems", "System"),
)
