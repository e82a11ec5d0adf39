"""What a column's name says about the time."""

import re

# From the longest part of a date to the shortest.
PARTS = {
    "year": "year yr yyyy jahr annee année ano año anno jaar år vuosi rok",
    "quarter": "quarter qtr quartal trimestre kwartaal kvartal",
    "month": "month mon mo mm monat mois mes mês mese maand månad måned period",
    "week": "week wk kw woche semaine semana epiweek isoweek yearweek yearwk",
    "day of year": "doy yday jday dayofyear dayyear yearday julianday ordinalday",
    "day": "day dd dy tag jour dia día giorno dag daymonth",
    "hour": "hour hr hh stunde heure hora time uhrzeit zeit hourday hourending",
    "minute": "minute",
}
_PART_OF = {name: part for part, names in PARTS.items() for name in names.split()}
_FILLER = re.compile(
    r"\b(of|the|no|nr|num|number|code|calendar|ending|end|beginning|iso|epi|mmwr)\b"
)
_DATE_NAME = re.compile(
    r"(.* )?(date|datum|fecha|datetime|timestamp)( .*)?|ds|dt|dates|yyyymm(dd)?|year ?month"
    r"|time (period|utc|stamp)|periode?|période"
)


def key(name: str) -> str:
    """A column's name as it is compared with the usual names: lower case, without its unit."""
    return re.sub(r"[\W_]+", " ", re.sub(r"[(\[].*", "", name).casefold()).strip()


def part_of(name: str) -> str | None:
    """The part of a date that a name such as ``Month``, ``month_no`` or ``DOY`` stands for."""
    return _PART_OF.get(_FILLER.sub("", key(name)).replace(" ", ""))


def is_date_name(name: str) -> bool:
    return bool(_DATE_NAME.fullmatch(key(name)))


def is_time_name(name: str) -> bool:
    return part_of(name) is not None or key(name) == "t" or is_date_name(name)
