"""A study's findings in plain sentences, the main one first."""

from collections.abc import Mapping

from ..propagation import FEW_HITS
from ._analysis import Finding
from ._families import FamilyAnswer, readings
from ._words import chance, numbers
from .analyses import ANALYSES


def asked_for_probability(findings: Mapping[str, Finding]) -> list[str]:
    """Those of one output's tables that have a threshold or a limit."""
    asked = [
        n for n in ("pbox", "propagate") if n in findings and findings[n].result.thresholds.size
    ]
    return asked + ["reliability"] * ("reliability" in findings)


def answer_sentences(
    findings: Mapping[str, Finding],
    families: Mapping[str, list[FamilyAnswer]],
    tailless: Mapping[str, int],
) -> list[str]:
    """For one output, given its findings by table.

    `tailless` counts the observations of each input that no family extends beyond its data.
    """
    output = next(iter(findings.values())).output
    asked = asked_for_probability(findings)
    # Whichever analysis was asked about a threshold has the main answer.
    names = sorted(findings, key=lambda name: name not in asked)
    spoken = {name: list(ANALYSES[name].sentences(findings[name])) for name in names}
    if not any(spoken.values()):
        return [as_sentence(f"{output} is an array; the tables list its elements")]
    level = findings["pbox"].table.level if "pbox" in findings else None
    if compared := [name for name in ("pbox", "propagate") if spoken.get(name)]:
        last = max(compared, key=names.index)
        choices = (_choice(output, name, own, level) for name, own in families.items())
        spoken[last] += filter(None, choices)
    # Reliability counts failed runs both ways, and says so itself.
    for name in (name for name in names if name != "reliability" and spoken[name]):
        result = findings[name].result
        if failed := getattr(result, "num_failed", 0):
            share = 100 * failed / result.num_evaluations
            spoken[name][0] += f", counting only runs where the model worked ({share:.2g}% failed)"
    sentences = [sentence for own in spoken.values() for sentence in own]
    for name, own in tailless.items() if asked else ():
        sentences.insert(
            1,
            (
                f"This trusts the tails of {name}, which come from no model: a new value falls "
                f"outside the range of its {own:,} observations about 2 times in {own + 1:,}, "
                "so smaller probabilities rest on nothing. Fit families to see beyond the data"
            ),
        )
    return [as_sentence(text) for text in sentences]


def as_sentence(text: str) -> str:
    return f"{'T' + text[1:] if text.startswith('the ') else text}."


def _choice(output: str, name: str, answers: list[FamilyAnswer], level: float | None) -> str:
    """From `propagate` if it has a threshold, since one number compares best; else from the box."""
    found = [readings(answer.analyses, level) for answer in answers]
    table = max(found[0], key=lambda own: (found[0][own][0].is_probability, own == "propagate"))
    first = [own[table][0] for own in found]
    if first[0].is_probability:
        result = answers[0].analyses[table]
        count = result.num_inner if table == "pbox" else result.num_evaluations
        words = [
            chance(x.high)
            if x.high * count >= FEW_HITS or count == 1
            else f"under {chance(FEW_HITS / count)}"
            for x in first
        ]
        what = f"the {'high bound on the ' * (table == 'pbox')}{first[0].label.lower()}"
        what += f" for {output}"
    else:
        lows = [x.low for x in first]
        if max(lows) == min(lows):
            return ""
        words = numbers(*lows, spread=max(lows) - min(lows))
        what = f"the {'low bound on the ' * (table == 'pbox')}5% quantile of {output}"
    each = ", ".join(
        f"{word} if {answer.family} (weight {answer.probability:.2g})"
        for word, answer in zip(words, answers, strict=True)
    )
    return f"Depending on the family of {name}, {what} is {each}"
