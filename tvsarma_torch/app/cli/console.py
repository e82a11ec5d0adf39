"""Words for the terminal. Results go to standard output, and all else to standard error."""

import os
import re
import shutil
import sys
import textwrap
from collections.abc import Sequence
from typing import TextIO

_KEYWORD = re.compile(r"\b(sampler|backend|keep|errors|volatility|mean|transform)='(\w+)'")
_BARE_KEYWORD = re.compile(r"\b(memory|checkpoint|samples)=(?![\w'])")


def as_flags(message: str) -> str:
    """A message of the library's, with its keyword arguments spelt as flags."""
    if "TVSARMA(" in message:
        return message
    return _BARE_KEYWORD.sub(r"--\1", _KEYWORD.sub(r"--\1 \2", message))


def _write(text: str, stream: TextIO) -> None:
    """Names come from files: let neither a control character nor an encoding get in the way."""
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say(text: str) -> None:
    _write(text, sys.stderr)


def show(text: str = "") -> None:
    _write(text, sys.stdout)


def item(text: str, mark: str = "-") -> str:
    """A bullet, wrapped to the terminal."""
    return textwrap.fill(
        text,
        min(100, shutil.get_terminal_size((100, 24)).columns),
        initial_indent=f"  {mark} ",
        subsequent_indent="    ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.rjust, row, widths)) for row in rows)
