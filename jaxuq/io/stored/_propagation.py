"""The stored classes of `propagation`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("propagation._area_metric", "AreaMetric"),
    *unchanged("propagation._box", "PBox"),
    *unchanged("propagation._kinds", "KindSwaps"),
    *unchanged("propagation._outer", "Places Whereabouts"),
    *unchanged("propagation._pinch", "Pinching"),
    *unchanged("propagation._propagation", "Propagation"),
    *unchanged("propagation._refine", "Refinement"),
)
