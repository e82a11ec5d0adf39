"""Reads text as a file, and follows a refusal's advice as a user would."""

import ast
import io
import re
import shlex

from tvsarma_torch import ReadError, read_series

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ADVICE = re.compile(
    rf"\b(\w+)=({_STRING}|\[(?:{_STRING}|, )*\]|\w+) \((--(?:{_STRING}|[^'\")])*)\)"
    r"(?: in place of ((?:\w+= \(--[\w-]+\)(?: and )?)+))?"
)


def read(text, **options):
    return read_series(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def notes(frame):
    return " ".join(frame.attrs["notes"])


def advice(message):
    """Each option that a message gives with its value: as keywords, and as a command's words."""
    for keyword, value, flags, dropped in _ADVICE.findall(str(message)):
        options = dict.fromkeys(re.findall(r"(\w+)=", dropped))
        yield options | {keyword: ast.literal_eval(value)}, shlex.split(flags)


def outcomes(text, **options):
    """The frames that following each piece of advice leads to, none of which may be a dead end."""
    try:
        return [read(text, **options)]
    except ReadError as error:
        steps = [options | more for more, _ in advice(error)]
        assert steps and options not in steps, f"a dead end, with {options}: {error}"
    return [frame for step in steps for frame in outcomes(text, **step)]
