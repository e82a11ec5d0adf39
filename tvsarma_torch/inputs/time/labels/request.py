"""What one call of `parse_times` is told, and how it refuses."""

from dataclasses import dataclass, field


class TimeError(ValueError):
    """Labels that are faulty, or have two readings.

    Each of the ``remedies`` is a keyword of `parse_times` with a value that settles the matter.
    The message names the cause alone, so that each caller can advise in its own terms.
    """

    def __init__(self, problem: str, *remedies: tuple[str, object]) -> None:
        super().__init__(problem)
        self.remedies = remedies


@dataclass
class Request:
    """The keywords of `parse_times`, and the notes that its stages add to."""

    dayfirst: bool | None
    date_format: str | None
    decimal: str | None
    timezone: str | None
    notes: list[str] = field(default_factory=list)
