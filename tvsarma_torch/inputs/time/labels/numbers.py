"""Numbers as people write them, under a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# The letters that statistical offices set after a value: b for a break, e for an estimate, p for
# provisional. They leave out the k, m and bn that scale a number, and "1 dec" is a date.
FLAG_LETTERS = r"(?!bn\b|feb|sep|dec|dez|des|dic)(?:[bcdefinprsuz]{1,3}|[EPR])"
_FLAG = re.compile(rf"(?:\s*[(\[]{FLAG_LETTERS}[)\]]|\s{FLAG_LETTERS}|\s*[*†‡]+)$")
_NINES = str.maketrans("012345678", "999999999")
_UNIT = re.compile(r"\s*(?:(?:US|R|A|C)?\$|[€£¥₹%])\s*")
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
# With an exponent, a point is always a decimal point. Typed cells are written so on purpose.
_EXPONENT = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)[eE][+-]?\d+", re.ASCII)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    thousands = rf"\d{{1,3}}([{group} '’])\d{{3}}(?:\1\d{{3}})*"
    lakhs = rf"\d{{1,2}}(?:{group}\d\d)+{group}\d{{3}}"
    whole = rf"{thousands}|{lakhs}|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][+-]?\d+)?", re.A)


_PATTERNS = {".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def shapes(cells: np.ndarray) -> np.ndarray:
    """Cells with every digit made a 9, which leaves few that are distinct."""
    return np.array("\0".join(cells).translate(_NINES).split("\0")[: len(cells)], dtype=object)


def by_value(function: Callable[[Any], object], cells: np.ndarray, dtype: type) -> np.ndarray:
    """A function of each cell, called once for each distinct one."""
    codes, distinct = pd.factorize(cells)
    return np.array([dtype(function(cell)) for cell in distinct], dtype=dtype)[codes]


def by_shape(function: Callable[[str], object], cells: np.ndarray, dtype: type) -> np.ndarray:
    """A function of each cell's shape. The shapes are made a million at a time, to save memory."""
    blocks = np.array_split(cells, len(cells) // 1_000_000 + 1)
    return np.concatenate([by_value(function, shapes(block), dtype) for block in blocks])


def has_marks(text: str) -> bool:
    """Whether the number carries a currency, a percent sign or a flag."""
    return bool(_UNIT.search(text) or _FLAG.search(text))


def readings(text: str) -> dict[str, str]:
    """For each decimal mark under which the text is a number, that number as Python writes it."""
    if not text.isascii():
        # Only digits and punctuation are folded: a superscript is a footnote, not a digit.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        )
        text = text.replace("−", "-").replace("–", "-")
    text = _UNIT.sub("", _FLAG.sub("", text))
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if _EXPONENT.fullmatch(text) or _INFINITE.fullmatch(text):
        return dict.fromkeys(".,", text.replace("∞", "inf"))
    found = {m: text.translate(_TO_PYTHON[m]) for m in ".," if _PATTERNS[m].fullmatch(text)}
    if re.match(r"[+-]?0[.,]", text):  # no group of thousands is a lone zero
        return {mark: number for mark, number in found.items() if "0" + mark in text[:3]}
    return found


def as_text(value: Any) -> str:
    """A typed value as a cell. A number is written so that either decimal mark reads it alike."""
    if pd.isna(value) is True:
        return ""
    if not isinstance(value, float | np.floating | Decimal):
        return str(value)
    value = float(value)
    if abs(value) < 2**53 and value == int(value):
        return str(int(value))
    text = repr(value)
    return text if "e" in text or "inf" in text else text + "e0"
