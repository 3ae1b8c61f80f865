"""A study's findings in plain sentences, which claim no more than the samples resolve."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..inputs import Inputs
from ..numerics import binomial_upper_bound
from ..propagation import FEW_HITS, PBox, Propagation
from ..sensitivity import SobolIndices
from ._families import FamilyAnswer, readings
from ._schema import Study

_MAX_THRESHOLDS = 3
_NOISY = 0.1


def answer_sentences(
    output: str,
    analyses: Mapping[str, Any],
    study: Study,
    inputs: Inputs,
    families: Mapping[str, list[FamilyAnswer]],
    tailless: Mapping[str, int],
) -> list[str]:
    """`tailless` counts the observations of each input that no family extends beyond its data."""
    box, pooled, shares = (analyses.get(name) for name in ("pbox", "propagate", "sobol"))
    shape = box.curves.low.shape[:-1] if box else (pooled or shares).mean.shape  # pyright: ignore
    if shape:
        return [_sentence(f"{output} is an array of shape {shape}; the tables list its elements")]
    from_box = _box(output, box, study.pbox.level) if box and study.pbox else ()
    from_pooled = _pooled(output, pooled, inputs) if pooled else ()
    from_shares = _shares(output, shares, study.sobol.by, inputs) if shares and study.sobol else ()
    # Whichever analysis was asked about a threshold has the main answer.
    box_leads = not (pooled and pooled.thresholds.size) or (box and box.thresholds.size)
    parts = (*from_box, *from_pooled) if box_leads else (*from_pooled, *from_box)
    level = study.pbox.level if study.pbox else None
    choices = (_choice(output, name, own, level) for name, own in families.items())
    sentences = [*parts, *choices, *from_shares]
    worst = max(analyses.values(), key=lambda result: result.num_failed / result.num_evaluations)
    if worst.num_failed:
        share = f"{100 * worst.num_failed / worst.num_evaluations:.2g}%"
        sentences[0] += f", counting only runs where the model worked ({share} failed)"
    has_thresholds = any(own is not None and own.thresholds.size for own in (box, pooled))
    for name, own in tailless.items() if has_thresholds else ():
        sentences.insert(
            1,
            (
                f"This trusts the tails of {name}, which come from no model: a new value falls "
                f"outside the range of its {own:,} observations about 2 times in {own + 1:,}, "
                "so smaller probabilities rest on nothing. Fit families to see beyond the data"
            ),
        )
    return [_sentence(text) for text in sentences]


def _sentence(text: str) -> str:
    return f"{'T' + text[1:] if text.startswith('the ') else text}."


def _chance(probability: float) -> str:
    """With two digits of the nearer of 0 and 1."""
    nearer = min(probability, 1 - probability)
    digits = max(1 - math.floor(math.log10(nearer)), 2) if nearer > 0 else 0
    if probability < 1e-4:
        return f"{probability:.1e}".replace("e-0", "e-") if probability > 0 else "0"
    return f"{probability:.{digits}f}"


def _odds(probability: float) -> str:
    if not 0 < probability < 0.05:
        return _chance(probability)
    return f"{_chance(probability)} (1 in {float(f'{1 / probability:.2g}'):,.0f})"


def _values(*values: float, spread: float) -> list[str]:
    """With enough digits to show a change of `spread`."""
    size = max(map(abs, values))
    extra = math.ceil(math.log10(size / spread)) if 0 < spread < size < math.inf else 0
    return [f"{float(f'{value:.{min(extra + 2, 15) if extra else 4}g}'):.15g}" for value in values]


def _box(output: str, box: PBox, level: float) -> Iterator[str]:
    sure = f"With {100 * level:g}% credibility, the" if box.has_beliefs else "The"
    if not box.has_variability:
        ends = [float(x[0]) for x in box.quantile([0.5], level=level)]
        low, high = _values(*ends, spread=ends[1] - ends[0])
        yield f"{sure} value of {output} lies between {low} and {high}; it has no variability"
        return
    for value in box.thresholds.tolist()[:_MAX_THRESHOLDS]:
        low, high = (float(x[0]) for x in box.probability([value], level=level))
        event = f"{sure} probability that {output} is at or below {value:g}"
        yield f"{event} {_range(low, high, box.num_inner)}"
        error = float(box.probability_error(value, level=level)[1])
        if high * box.num_inner >= FEW_HITS and _NOISY * high < error < high:
            yield (
                f"Sampling leaves that high bound uncertain by about {2 * error:.1g}; raise "
                f"{'num_outer and ' * box.has_beliefs}num_inner to sharpen it"
            )
    if not box.thresholds.size:
        lows, highs = box.quantile([0.05, 0.5, 0.95], level=level)
        gap = highs[1] - lows[1]
        low, high, least, most = _values(
            lows[1], highs[1], lows[0], highs[2], spread=gap or highs[2] - lows[0]
        )
        median = f"lies between {low} and {high}" if gap else f"is {low}"
        yield f"{sure} median of {output} {median}"
        yield f"Its 5% quantile is at least {least}, and its 95% quantile at most {most}"


def _range(low: float, high: float, count: int) -> str:
    resolved = FEW_HITS / count
    blind = f"{count:,} inner samples cannot resolve"
    if high < resolved:
        hits = 0 if high == binomial_upper_bound(0, count) else high * count
        return f"is under {_odds(binomial_upper_bound(hits, count))}; {blind} it further"
    if low > 1 - resolved:
        misses = 0 if low == 1 - binomial_upper_bound(0, count) else (1 - low) * count
        return f"is over {_chance(1 - binomial_upper_bound(misses, count))}; {blind} it further"
    if low < resolved and high > 1 - resolved:
        return "could be anything from nearly 0 to nearly 1"
    if low < resolved:
        return f"is at most {_odds(high)}, and may be under {_chance(resolved)}"
    if _chance(low) == _chance(high):
        return f"is {_odds(high)}"
    return f"lies between {_odds(low)} and {_odds(high)}"


def _pooled(output: str, result: Propagation, inputs: Inputs) -> Iterator[str]:
    is_pooled = any(block.kind == "epistemic" for block in inputs.blocks)
    opening = "Averaged over all that is unknown, the" if is_pooled else "The"
    for value in result.thresholds.tolist()[:_MAX_THRESHOLDS]:
        probability = float(result.cdf(value))
        count = result.num_evaluations - result.num_failed
        hits = min(probability, 1 - probability) * count
        most = binomial_upper_bound(hits, count)
        bound = f"under {_odds(most)}" if probability < 0.5 else f"over {_chance(1 - most)}"
        estimate = _odds(probability) if hits >= FEW_HITS else f"{bound}, with too few samples"
        yield f"{opening} probability that {output} is at or below {value:g} is {estimate}"
    if not result.thresholds.size:
        (mean,) = _values(float(result.mean), spread=float(result.sd) / 10)
        yield f"{opening} mean of {output} is {mean}, with a standard deviation of {result.sd:.3g}"


def _choice(output: str, name: str, answers: list[FamilyAnswer], level: float | None) -> str:
    """From `propagate` if it has a threshold, since one number compares best; else from the box."""
    found = [readings(answer.analyses, level) for answer in answers]
    table = max(found[0], key=lambda own: (found[0][own][0].is_probability, own == "propagate"))
    first = [own[table][0] for own in found]
    if first[0].is_probability:
        result = answers[0].analyses[table]
        count = result.num_inner if table == "pbox" else result.num_evaluations
        words = [
            _chance(x.high)
            if x.high * count >= FEW_HITS or count == 1
            else f"under {_chance(FEW_HITS / count)}"
            for x in first
        ]
        what = f"the {'high bound on the ' * (table == 'pbox')}{first[0].label.lower()}"
    else:
        lows = [x.low for x in first]
        words = _values(*lows, spread=max(lows) - min(lows))
        what = f"the {'low bound on the ' * (table == 'pbox')}5% quantile of {output}"
    each = ", ".join(
        f"{word} if {answer.family} (weight {answer.probability:.2g})"
        for word, answer in zip(words, answers, strict=True)
    )
    return f"Depending on the family of {name}, {what} is {each}"


def _percent(share: float) -> str:
    percent = 100 * min(max(share, 0), 1)
    return f"{percent:.0f}%" if percent >= 9.95 else f"{percent:.1f}%"


def _shares(output: str, indices: SobolIndices, by: Any, inputs: Inputs) -> Iterator[str]:
    if np.any(indices.is_constant):
        yield f"There is no variance in {output} to share out"
        return
    first, total = indices.first, indices.total
    unknown = [
        b.label if by == "source" else b.kind for b in inputs.blocks if b.kind == "epistemic"
    ]
    unknown = list(dict.fromkeys(unknown)) if by in ("source", "kind") else []
    if unknown:
        # What the group explains alone lies between the sums of its first-order and total indices.
        least = sum(first[name] for name in unknown)
        most = least if len(unknown) == 1 else sum(total[name] for name in unknown)
        ends = " to ".join(dict.fromkeys(map(_percent, sorted((least, most)))))
        main = max(unknown, key=lambda name: first[name])
        detail = f", the largest part being {main} ({_percent(first[main])})" if unknown[1:] else ""
        yield f"More knowledge could remove {ends} of the variance of {output}{detail}"
    if not unknown or by == "source":
        main = max(first, key=lambda name: total[name])
        subject = "its variance" if unknown else f"the variance of {output}"
        opening = "The" if isinstance(by, str) else "Of the groups listed, the"
        yield (
            f"{opening} largest share of {subject} comes from {main}: "
            f"{_percent(first[main])} alone, and {_percent(total[main])} with interactions"
        )
