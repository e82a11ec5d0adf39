"""The library's warnings, passed on to the command's user."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ...results.posterior import alerts
from .console import as_flags, say

# The report's findings say what these do, with flags for the remedies.
_IN_FINDINGS = (alerts.ConvergenceWarning, alerts.NotFittedWarning, alerts.RootCancellationWarning)


@dataclass
class Warned:
    """``stopped``: whether a step went on after Ctrl-C, with a warning of what it had left out."""

    texts: list[str]
    stopped: bool = False


@contextmanager
def passing_on(texts: list[str]) -> Iterator[Warned]:
    """Say each `FitWarning` once, as it comes, and add it to ``texts`` for the report."""
    warned, usual = Warned(texts), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, alerts.FitWarning):
            return usual(message, category, *where, **more)
        warned.stopped |= isinstance(sys.exception(), KeyboardInterrupt)
        text = f"{as_flags(str(message)).rstrip('.')}."
        if not issubclass(category, _IN_FINDINGS) and text not in texts:
            say(f"tvsarma: warning: {text}")
            texts.append(text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", alerts.FitWarning)
        warnings.showwarning = show
        yield warned
