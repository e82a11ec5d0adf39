"""The ways people spell one date. Choosing among a column's readings is left to `dates`."""

import datetime
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from .zones import ABBREVIATION

_LONGEST = 80  # characters in a date, or in an interval between two

# English, German, French, Spanish, Italian, Portuguese, Dutch and Scandinavian, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
MONTHS = {
    name[:size]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for size in (3, 4, 5, None)
    if name[:size] != "jui"
}
# Finnish, Polish, Czech, Turkish and Russian, in full only: their beginnings clash with others.
for _names in (
    "tammikuu helmikuu maaliskuu huhtikuu toukokuu kesakuu heinakuu elokuu syyskuu lokakuu "
    "marraskuu joulukuu",
    "styczen luty marzec kwiecien maj czerwiec lipiec sierpien wrzesien pazdziernik listopad "
    "grudzien",
    "leden unor brezen duben kveten cerven cervenec srpen zari rijen listopad prosinec",
    "ocak subat mart nisan mayıs haziran temmuz agustos eylul ekim kasım aralık",
    "январь февраль март апрель маи июнь июль август сентябрь октябрь ноябрь декабрь",
):
    MONTHS |= {name: number for number, name in enumerate(_names.split(), 1)}
YEAR = r"(1[5-9]|2[0-2])\d\d"
ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?", re.ASCII)
_CLOCK = re.compile(
    r"(?:^|[t ,_]+)(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?|(?= ?[ap]\.?m))"
    r" ?(?:([ap])\.?m\.?)? ?(z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|(?:utc|gmt)[+-]\d)?$"
)
_NOISE = re.compile(
    r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?,? *"
    r"|(?<=\d)(?:st|nd|rd|th|(?:er|eme|e|o)(?= [^\W\d]))\b|\b(?:of|de|at)\b"
    r"|(?: ?[(\[][pre][)\]]| [pre]|\*+)$"
    # A zone's abbreviation is no offset: CST alone stands for three.
    rf"|\((?:utc|(?:{ABBREVIATION.lower()}|/)+)\)"
    rf"|(?<=[\dm]) (?:{ABBREVIATION.lower()}|dst)\b"
    r"|(?:(?<=:\d\d)|(?<=[ap]m)|(?<=[ap]\.m\.)) \(?(?!gmt)(?:[a-z]{1,4}t|msk|uhr|hrs?)(?![\w/])\)?"
    r"|,? \(?[a-z]+ (?:standard |daylight |summer |prevailing )?time\)?$"
)
_UNTIL = re.compile(r" (?:to|until|bis|au?|al|tot) |-+|[/~]")
# "set10" is a name, though "set" is September in Portuguese and "Sep10" is a date.
_NAME = re.compile(r"(?!jan|feb|mar|apr|may|ju|aug|sep|oct|nov|dec)[a-z]+\d\d?")
_TOKEN = re.compile(r"\d+|[^\W\d_]+")
_WORDS = {
    word: symbol
    for symbol, words in {
        "h": "h s half halbjahr semester semestre",
        "q": "q t k qtr quarter quart quartal vierteljahr trim trimestre kwartaal kvartal",
        "m": "m month monat mois mes mese maand",
        "w": "w wk week kw woche semaine semana",
        "d": "d",
        "j": "doy",
    }.items()
    for word in words.split()
}
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
# The fields of a date's numbers, and the forms that are read so. In a form, Y is four digits, N
# three, n one or two, B a month's name, and any other letter a word for that unit.
_READINGS = {
    "ymd": "Ynn YBn Ymndn",
    "dmy": "nBY",
    "mdy": "BnY Bnn",
    "ym": "Yn YB nB Ymn",
    "my": "nY BY Bn mnY",
    "yq": "Yqn Ynq",
    "qy": "qnY nqY qnn nqn",
    "yh": "Yhn Ynh",
    "hy": "hnY nhY",
    "yj": "Yjn YjN",
    "yw": "Ywn",
    "wy": "wnY",
    "y": "Y",
}
_FORMS = {form: {"": fields} for fields, forms in _READINGS.items() for form in forms.split()} | {
    "nnY": {"day": "dmy", "month": "mdy"},
    "nnn": {"day": "dmy", "month": "mdy", "year": "ymd"},
    "nBn": {"day": "dmy", "month": "dmy", "year": "ymd"},
}


class TimeError(ValueError):
    """Labels that are faulty, or have two readings.

    Each of the ``remedies`` is a keyword of `parse_times` with a value that settles the matter.
    The message names the cause alone, so that each caller can advise in its own terms.
    """

    def __init__(self, problem: str, *remedies: tuple[str, object]) -> None:
        super().__init__(problem)
        self.remedies = remedies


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
    return bool(_CLOCK.fullmatch(_NOISE.sub(" ", plain(text)).strip()))


def is_year(text: str) -> bool:
    return bool(re.fullmatch(rf"{YEAR}([.,]0+)?", text))


def looks_like_date(shape: str) -> bool:
    return "9" in shape and spell(shape) is not None


def period(text: str) -> tuple[str, int] | None:
    """The unit and number of a part of a year that is named without its year: ("m", 3) for
    ``März`` or ``M03``, ("q", 1) for ``1st quarter``.
    """
    spelled = spell(f"2004 {text}") if re.search(r"[^\W\d]", text) else None
    fields = spelled.fields.get("", {}) if spelled else {}
    units = [unit for unit in fields if unit != "y"]
    return (units[0], fields[units[0]]) if len(units) == 1 and to_date(fields, 2004) else None


def spell(text: str) -> Spelling | None:
    """The fields of a date, not yet checked against the calendar; None if it has no known form.

    An interval, from a date to another or to a time of day, is spelled as its start.
    """
    if len(text) > _LONGEST:
        return None
    text = plain(text)
    if whole := _spell_one(text):
        return whole
    for mark in sorted(_UNTIL.finditer(text), key=lambda m: abs(m.start() + m.end() - len(text))):
        first, second = text[: mark.start()], _NOISE.sub(" ", text[mark.end() :]).strip()
        start = _spell_one(first)
        if start is None or first.strip().isdecimal() and len(first.strip()) < 8:
            continue  # "1000 - 1999" is a class of sizes
        end = _spell_one(second)
        if (end and end.fields.keys() == start.fields.keys()) or ":" in first and is_clock(second):
            return start
    return None


def _spell_one(text: str) -> Spelling | None:
    text = _NOISE.sub(" ", text).strip()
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
            digits = re.sub(r"\D", "", zone).zfill(2).ljust(4, "0")
            offset = (60 * int(digits[:2]) + int(digits[2:])) * (-1 if "-" in zone else 1)
    if re.search(r"[^\w\s,./'’:-]", text):
        return None
    tokens = _TOKEN.findall(text)
    if any(_WORDS.get(token) in ("q", "h") for token in tokens):
        tokens = [_ROMAN.get(token, token) for token in tokens]
    if len(tokens) == 1 and tokens[0].isdecimal() and len(tokens[0]) in (6, 8):
        tokens = [part for part in (tokens[0][:4], tokens[0][4:6], tokens[0][6:]) if part]
    form = "".join(map(_symbol, tokens))
    if form not in _FORMS or _NAME.fullmatch(text):
        return None
    tokens = [token for token in tokens if _symbol(token) in "YNnB"]
    values = [MONTHS.get(token) or int(token) for token in tokens]
    fields = {
        order: dict(zip(letters, values, strict=True))
        for order, letters in _FORMS[form].items()
        if "Y" in form or len(tokens[letters.index("y")]) == 2
    }
    return Spelling(fields, "Y" not in form, seconds, offset) if fields else None


def _symbol(token: str) -> str:
    if token.isdecimal():
        return {1: "n", 2: "n", 3: "N", 4: "Y"}.get(len(token), "?")
    return "B" if token in MONTHS else _WORDS.get(token, "?")


def to_date(fields: dict[str, int], year: int) -> datetime.date | None:
    """The first day of the period that the fields name; None if the calendar has no such day."""
    try:
        if "w" in fields:
            return datetime.date.fromisocalendar(year, fields["w"], 1)
        if "e" in fields:  # a week from Sunday; as in ISO's, the first holds 4 January
            day = datetime.date(year, 1, 4) + datetime.timedelta(weeks=fields["e"] - 1)
            sunday = day - datetime.timedelta(day.isoweekday() % 7)
            return sunday if (sunday + datetime.timedelta(3)).year == year else None
        if "j" in fields:
            date = datetime.date(year, 1, 1) + datetime.timedelta(fields["j"] - 1)
            return date if date.year == year else None
        month = fields.get("m", 3 * fields.get("q", 1) + 6 * fields.get("h", 1) - 8)
        return datetime.date(year, month, fields.get("d", 1))
    except (ValueError, OverflowError):
        return None


def by_format(cells: np.ndarray, date_format: str) -> pd.DatetimeIndex:
    """Dates in a ``strptime`` format; NaT where a cell does not match."""
    try:
        zoned = "%z" in date_format or "%Z" in date_format
        return pd.to_datetime(cells, format=date_format, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise TimeError(f"the date format {date_format!r} is not valid: {error}") from None
