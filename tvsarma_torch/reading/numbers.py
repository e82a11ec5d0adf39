"""Numbers as people write them, under a decimal point or a decimal comma."""

import re
import unicodedata

_FLAG = re.compile(r"\s*\([pre]\)$|\s[pre]$|\*+$")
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


def has_marks(text: str) -> bool:
    """Whether the number carries a currency, a percent sign or a provisional flag."""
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


def exact_text(value: float) -> str:
    """A typed number as text that means the same under either decimal mark."""
    if value != value:
        return ""
    if abs(value) < 2**53 and value == int(value):
        return str(int(value))
    text = repr(value)
    return text if "e" in text or "inf" in text else text + "e0"
