import jax
import pytest

import jaxuq as uq
from jaxuq.inference import PosteriorTraits, choose_sampler

ROUGH = "a prior is discrete"
FIT = {"suits_grid": True, "needs_evidence": True}
COSTLY = {"suits_grid": True, "is_costly": True}


@pytest.mark.parametrize(
    ("traits", "sampler"),
    [
        (PosteriorTraits(3, **FIT), "quadrature"),
        (PosteriorTraits(4, **FIT), "nuts"),
        (PosteriorTraits(2, suits_grid=True), "nuts"),
        (PosteriorTraits(2, **COSTLY), "quadrature"),
        (PosteriorTraits(3, **COSTLY), "nuts"),
        (PosteriorTraits(1, ROUGH, is_costly=True), "smc"),
        (PosteriorTraits(100, ROUGH), "smc"),
        (PosteriorTraits(16, modes="several"), "smc"),
        (PosteriorTraits(17, modes="several"), "nuts"),
        (PosteriorTraits(12, modes="unknown"), "smc"),
        (PosteriorTraits(13, modes="unknown"), "nuts"),
    ],
)
def test_the_automatic_choice_is_the_one_in_the_manual(traits, sampler):
    assert choose_sampler("auto", traits) == sampler


@pytest.mark.parametrize(
    ("method", "traits", "message"),
    [
        ("quadrature", PosteriorTraits(4, **FIT), "up to 3 parameters, but there are 4"),
        ("quadrature", PosteriorTraits(6), "up to 5 parameters, but there are 6"),
        ("nuts", PosteriorTraits(2, ROUGH), f"but {ROUGH}"),
    ],
)
def test_a_method_that_cannot_serve_is_refused(method, traits, message):
    with pytest.raises(uq.UQError, match=message):
        choose_sampler(method, traits)


def test_a_trace_gets_nuts_or_nothing():
    def choose():
        assert choose_sampler("auto", PosteriorTraits(2, **COSTLY)) == "nuts"
        choose_sampler("smc", PosteriorTraits(2))

    with pytest.raises(uq.UQError, match="only NUTS runs"):
        jax.eval_shape(choose)
