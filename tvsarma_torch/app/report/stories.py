"""What changed, in plain words."""

import numpy as np

from ...inputs.reading.options import count
from ...results.posterior.changes import CHANGE_AMOUNT
from .agreement import all_stay
from .changes import Change
from .study import Study

UNSETTLED = "is not settled: the chains do not agree on what it did"
_STEADY = 1.25  # the ratio of sigma's highest to its lowest, under which it was steady


def when(study: Study, change: Change) -> str:
    if change.end == change.start + 1:
        return f"at {study.time(change.end)}"
    return f"between {study.time(change.start)} and {study.time(change.end)}"


def change_sentence(study: Study, change: Change) -> str:
    rose = change.after > change.before
    verb = {
        "abrupt": "rose sharply" if rose else "fell sharply",
        "gradual": "rose" if rose else "fell",
        "uncertain": "may have risen" if rose else "may have fallen",
    }[change.kind]
    return f"{verb} from {change.before:z.2f} to {change.after:z.2f} {when(study, change)}"


def stories(study: Study, row: int, most: int = 4) -> dict[str, list[str]]:
    """What each parameter of one series did: its ``most`` largest changes, in order of time."""
    if not study.fitted[row]:
        return {}
    told, span, chains = {}, study.span(row), study.chains(row)
    for name in study.fit.coefficient_names:
        own = [change for change in study.changes[row] if change.parameter == name]
        largest = sorted(own, key=lambda change: -change.size)[:most]
        level = np.median(study.bands[name][row, 0, span])
        told[name] = [change_sentence(study, change) for change in own if change in largest]
        still = np.ptp(study.bands[name][row, 0, span]) <= CHANGE_AMOUNT
        if not own and name in chains and not (still and all_stay(chains[name][:, span])):
            told[name] = [UNSETTLED]
        elif name in study.static:
            told[name] = [f"was held constant, at about {level:z.2f}"]
        elif not own:
            told[name] = [f"stayed near {level:z.2f}: its median moved by under {CHANGE_AMOUNT:g}"]
        elif len(own) > most:
            told[name].append(f"made {count(len(own) - most, 'smaller move')} (see changes.csv)")
    if "sigma" not in study.static:
        sigma = study.bands["sigma"][row, 0, span]
        low, high = (study.time(span.start + int(t)) for t in (sigma.argmin(), sigma.argmax()))
        ratio = sigma.max() / sigma.min()
        moved = f"was highest at {high}, {ratio:,.1f} times its low at {low}"
        told["sigma"] = [moved if ratio >= _STEADY else "was steady throughout"]
        if "sigma" in chains:
            each = chains["sigma"][:, span]
            rises = each[:, sigma.argmax()] / each[:, sigma.argmin()] >= np.sqrt(ratio)
            if not (rises if ratio >= _STEADY else each.max(1) / each.min(1) < _STEADY**2).all():
                told["sigma"] = [UNSETTLED]
    return told
