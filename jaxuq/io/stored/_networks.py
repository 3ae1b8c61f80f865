"""The stored classes of `networks`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("networks._network", "Network"),
    *unchanged("networks._reduce", "Median NetworkReduction"),
    *unchanged("networks._tables", "ConditionalTable"),
    *unchanged("networks._vertex", "NodeForm Vertex"),
    *unchanged("networks.dynamic._dynamic", "DynamicNetwork"),
    *unchanged("networks.dynamic._life", "RemainingLife"),
    *unchanged("networks.dynamic._links", "Delivered Link"),
    *unchanged("networks.dynamic._loop", "Channel ClosedLoop LoopHistories"),
    *unchanged("networks.dynamic._slices", "Slices"),
    *unchanged("networks.dynamic._state", "FilterPlan FilterState"),
    *unchanged("networks.dynamic._track", "FilterTrack NetworkTrack"),
    *unchanged("networks.learning._independence", "IndependenceTest"),
    *unchanged("networks.learning._laws", "LogisticRegression NormalRegression Shaped Smooth"),
    *unchanged("networks.learning._learn", "LearnedNetwork"),
    *unchanged("networks.updating._evidence", "NetworkEvidence NodeFinding"),
    *unchanged("networks.updating._posterior", "NetworkPosterior"),
)
