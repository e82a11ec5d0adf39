"""The ways people spell one date. Choosing among a column's readings is left to `dates`."""

import datetime
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from .options import ReadError, flag

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:size]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for size in (3, 4, 5, None)
    if name[:size] != "jui"
}
ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?", re.ASCII)
_CLOCK = re.compile(
    r"(?:^|[t ,_]+)(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?|(?= ?[ap]\.?m))"
    r" ?(?:([ap])\.?m\.?)? ?(z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?$"
)
_NOISE = re.compile(
    r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?,? *"
    r"|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b|(?: ?[(\[][pre][)\]]| [pre]|\*+)$"
)
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_WORDS = dict.fromkeys(("q", "qtr", "quarter", "t", "k", "quartal"), "q")
_WORDS |= {"m": "m", "w": "w", "week": "w", "kw": "w", "h": "h", "s": "h"}
# Y: four digits. n: one or two. B: a month's name. Each maps to its readings, field by field.
_FORMS = {
    "Ynn": {"": "ymd"},
    "YBn": {"": "ymd"},
    "Ymndn": {"": "y-m-d"},
    "nBY": {"": "dmy"},
    "BnY": {"": "mdy"},
    "Bnn": {"": "mdy"},
    "nnY": {"day": "dmy", "month": "mdy"},
    "nnn": {"day": "dmy", "month": "mdy", "year": "ymd"},
    "nBn": {"day": "dmy", "month": "dmy", "year": "ymd"},
    "Yn": {"": "ym"},
    "nY": {"": "my"},
    "YB": {"": "ym"},
    "BY": {"": "my"},
    "Bn": {"": "my"},
    "nB": {"": "ym"},
    "Ymn": {"": "y-m"},
    "mnY": {"": "-my"},
    "Yqn": {"": "y-q"},
    "Ynq": {"": "yq-"},
    "qnY": {"": "-qy"},
    "nqY": {"": "q-y"},
    "qnn": {"": "-qy"},
    "nqn": {"": "q-y"},
    "Yhn": {"": "y-h"},
    "hnY": {"": "-hy"},
    "Ywn": {"": "y-w"},
    "wnY": {"": "-wy"},
    "Y": {"": "y"},
}


class Spelling(NamedTuple):
    """``fields`` holds the date's numbers under each order that it could be written in; the order
    ``""`` stands for all. ``seconds`` is the time of day and ``offset`` the minutes east of UTC.
    """

    fields: dict[str, dict[str, int]]
    short_year: bool
    seconds: float
    offset: int | None


def plain(text: str) -> str:
    """Lower case, without accents, and with ASCII digits, spaces and dashes."""
    if not text.isascii():
        text = re.sub("[‐-―−]", "-", unicodedata.normalize("NFKD", text))
        text = re.sub("[年月日]", " ", "".join(c for c in text if not unicodedata.combining(c)))
    return text.lower().strip()


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(plain(text)))


def looks_like_date(shape: str) -> bool:
    return "9" in shape and len(shape) < 60 and spell(shape) is not None


def spell(text: str) -> Spelling | None:
    """The fields of a date, not yet checked against the calendar; None if it has no known form."""
    text = _NOISE.sub(" ", plain(text)).strip()
    text = re.sub(
        r"^(\d{8})t(\d\d)(\d\d)(\d\d)?", lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", text
    )
    seconds, offset = 0.0, None
    if clock := _CLOCK.search(text):
        text = text[: clock.start()]
        hour, minute, second, fraction, half, zone = clock.groups()
        hours = int(hour) if half is None else int(hour) % 12 + 12 * (half == "p")
        seconds = 3600 * hours + 60 * int(minute or 0) + float(f"{second or 0}.{fraction or 0}")
        if seconds > 86_400 or int(minute or 0) > 59 or int(second or 0) > 59:
            seconds = np.nan
        if zone:
            digits = re.sub(r"\D", "", zone).ljust(4, "0")
            offset = (60 * int(digits[:2]) + int(digits[2:])) * (-1 if "-" in zone else 1)
    if re.search(r"[^\w\s,./'’:-]", text):
        return None
    tokens = _TOKEN.findall(text)
    if len(tokens) == 1 and tokens[0].isdecimal() and len(tokens[0]) in (6, 8):
        tokens = [part for part in (tokens[0][:4], tokens[0][4:6], tokens[0][6:]) if part]
    form = "".join(map(_symbol, tokens))
    # "set10" is a name, though "set" is September in Portuguese and "Sep10" is a date.
    if form not in _FORMS or re.fullmatch(
        r"(?!jan|feb|mar|apr|may|ju|aug|sep|oct|nov|dec)[a-z]+\d\d?", text
    ):
        return None
    values = [int(token) if token.isdecimal() else MONTHS.get(token, 0) for token in tokens]
    fields = {
        order: dict(zip(letters, values, strict=True))
        for order, letters in _FORMS[form].items()
        if "Y" in form or len(tokens[letters.index("y")]) == 2
    }
    return Spelling(fields, "Y" not in form, seconds, offset) if fields else None


def _symbol(token: str) -> str:
    if token.isdecimal():
        return {1: "n", 2: "n", 4: "Y"}.get(len(token), "?")
    return "B" if token in MONTHS else "d" if token == "d" else _WORDS.get(token, "?")


def to_date(fields: dict[str, int], year: int) -> datetime.date | None:
    """The first day of the period that the fields name; None if the calendar has no such day."""
    try:
        if "w" in fields:
            return datetime.date.fromisocalendar(year, fields["w"], 1)
        month = fields.get("m", 3 * fields.get("q", 1) + 6 * fields.get("h", 1) - 8)
        return datetime.date(year, month, fields.get("d", 1))
    except ValueError:
        return None


def by_format(cells: np.ndarray, date_format: str) -> pd.DatetimeIndex:
    """Dates in a ``strptime`` format; NaT where a cell does not match."""
    try:
        zoned = "%z" in date_format or "%Z" in date_format
        return pd.to_datetime(cells, format=date_format, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ReadError(f"{flag('date_format', date_format)} is not valid: {error}") from None
