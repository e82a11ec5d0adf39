"""A country's public holidays and its weekend, from the ``holidays`` package."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, timedelta
from functools import cache
from typing import Any

Listing = dict[date, list[str]]

# A country without a region also gets the holidays that this share of its regions keep.
_MOST_REGIONS = 2 / 3
_LIEU_DAYS = 7  # the furthest that a day in lieu lies from its holiday
_HALF_THE_WEEKS = 26


def package_calendar(country: str, **options: Any) -> Any:
    """The package's own object for a code such as ``"US-MN"``, in English where it has that."""
    try:
        from holidays import country_holidays
    except ImportError:
        raise ImportError("a country's holidays need a package: pip install holidays") from None
    code, _, region = country.partition("-")
    try:
        known = country_holidays(code.upper(), subdiv=region or None)
    except NotImplementedError as error:
        raise ValueError(
            f"there are no holidays for {country!r} ({error}): give an ISO code, such as 'US' or "
            "'DE-BY'"
        ) from None
    english = "en_US" if "en_US" in known.supported_languages else known.default_language
    return country_holidays(code.upper(), subdiv=region or None, language=english, **options)


def names_on(known: Any, day: date) -> list[str]:
    """Without such remarks as "(observed)" and "(estimated)"."""
    return [name.partition(" (")[0] for name in known.get_list(day)]


@cache
def _calendars(country: str, in_lieu: bool) -> list[Any]:
    """The country's or the region's, and then those of any regions within it."""
    whole = package_calendar(country, observed=in_lieu)
    regions = () if "-" in country else whole.subdivisions
    return [whole, *(package_calendar(f"{country}-{own}", observed=in_lieu) for own in regions)]


def _in_year(known: Any, year: int) -> Listing:
    with suppress(NotImplementedError):  # how older versions say that they lack a year
        known.get(date(year, 1, 1))  # which fills it in
    listing = {day: names_on(known, day) for day in list(known) if day.year == year}
    counts = Counter(name for names in listing.values() for name in names)
    # Some versions list each of Sweden's Sundays.
    rare = {day: [n for n in own if counts[n] < _HALF_THE_WEEKS] for day, own in listing.items()}
    return {day: names for day, names in rare.items() if names}


@cache
def _listed(country: str, year: int, in_lieu: bool) -> Listing:
    whole, *regions = (_in_year(known, year) for known in _calendars(country, in_lieu))
    votes = defaultdict(list)
    for region in regions:
        for day, names in region.items():
            votes[day].append(names[0])
    usual = {day: own for day, own in votes.items() if len(own) >= _MOST_REGIONS * len(regions)}
    return {day: [Counter(own).most_common(1)[0][0]] for day, own in usual.items()} | whole


@cache
def weekend(country: str, year: int) -> tuple[int, ...]:
    """The days of the week, from 0 for Monday, that are mostly not worked in that year."""
    _in_year(known := package_calendar(country), year)  # the weekend may depend on the year
    days = (date(year, 1, 1) + timedelta(k) for k in range(364))
    worked = Counter(day.weekday() for day in days if known.is_working_day(day))
    return tuple(k for k in range(7) if worked[k] < _HALF_THE_WEEKS)


def day_of_rest(country: str, year: int) -> int:
    """The weekend's chief day: Sunday where that is off, Israel's Saturday, and else Friday."""
    friday, saturday, sunday = 4, 5, 6
    if country.upper() in ("IL", "ISR"):
        return saturday
    off = weekend(country, year)
    return friday if friday in off and sunday not in off else sunday


def holidays_on(country: str, days: Iterable[date], in_lieu: bool = True) -> list[list[str]]:
    """Each day's holidays. A day off in lieu has the name of its holiday, or is left out."""
    return [
        [
            _true_name(country, day, name)
            for name in _listed(country, day.year, in_lieu).get(day, ())
        ]
        for day in days
    ]


@cache
def _true_name(country: str, day: date, label: str) -> str:
    """The holiday that a day stands for, where its label is such as "Substitute Holiday".

    Of the holidays nearby, it is the one that the label names, or else one lost to the weekend.
    """
    if any(label in names for names in _listed(country, day.year, False).values()):
        return label
    near = (day + timedelta(k) for k in range(-_LIEU_DAYS, _LIEU_DAYS + 1))
    ranked = [
        (
            name not in label,
            other.weekday() not in weekend(country, day.year),
            abs(other - day),
            name,
        )
        for other in near
        for name in _listed(country, other.year, False).get(other, ())
    ]
    return min(ranked)[-1] if ranked else label


def unknown_years(country: str, years: Iterable[int]) -> list[int]:
    """Those for which the package has no holiday at all."""
    return [year for year in years if not _listed(country, year, True)]
