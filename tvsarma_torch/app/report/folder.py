"""The output folder: what may be written there, and what a second run may remove.

A manifest lists the files of the last report. Overwriting removes those that the new report
does not replace, and nothing else. This module loads nothing heavy.
"""

import os
import re
from pathlib import Path

PAGE = "report.html"
FIT = "fit.safetensors"
MANIFEST = ".tvsarma-files"
TABLES = {
    "forecast": "the forecast: its median, and 80% and 95% intervals",
    "pool": "the models that the forecast pools, and their weights in each series",
    "backtest": "the short backtest: each forecast, the value that came, and the naive forecast",
    "overview": "the series, sorted by how much they changed",
    "summary": "each path at each time: median and 95% highest-density interval",
    "parameters": "the parameters that do not change over time",
    "changes": "each rise or fall of a coefficient, with its dates",
    "shocks": "each wild value (pulse) and level shift, with its size on the model's scale",
    "diagnostics": "whether each series converged, and if not, why",
    "imputations": "the missing values, estimated",
    "trend": "the data, and the local mean that was taken out",
}
# The reports of version 0.1.0 lacked these, so a user's own file may have such a name.
_LATER = ("backtest.csv", "shocks.csv", "pool.csv")
_OURS = re.compile(
    rf"{re.escape(PAGE)}|{re.escape(FIT)}|({'|'.join(TABLES)})\.csv|plots/(\d+-)?[a-z]+\.png"
)


def check_folder(directory: Path, overwrite: bool, remedy: str) -> None:
    """Raise `OSError` unless a report can go in ``directory``; ``remedy`` allows overwriting."""
    nearest = next(p for p in (directory, *directory.absolute().parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise NotADirectoryError(f"cannot write to {directory}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write to {directory}: no permission to write in {nearest}")
    if nearest == directory and not overwrite and any(directory.iterdir()):
        raise FileExistsError(
            f"{directory} already holds files: choose another folder, or pass {remedy} to "
            "replace the report in it (other files are left alone)"
        )
    plots = directory / "plots"
    if os.path.lexists(plots) and not plots.is_dir():
        raise NotADirectoryError(f"cannot write to {directory}: {plots} is not a folder")


def would_replace(directory: Path, path: Path) -> bool:
    """Whether a report in ``directory`` could be written over ``path``."""
    directory, path = directory.resolve(), path.resolve()
    inside = path.is_relative_to(directory)
    return inside and bool(_OURS.fullmatch(path.relative_to(directory).as_posix()))


class Folder:
    """Writes one report's files, each whole or not at all."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.written: list[str] = []
        manifest = directory / MANIFEST
        listed = manifest.read_text("utf-8", "replace").splitlines() if manifest.is_file() else []
        self._earlier = {name for name in listed if _OURS.fullmatch(name)}

    def belongs_to_user(self, name: str) -> bool:
        """Whether one of the later names is taken by a file that no report wrote."""
        return name in _LATER and name not in self._earlier and (self.directory / name).exists()

    def claim(self, name: str) -> Path:
        """The path of a file that is about to be written."""
        if not _OURS.fullmatch(name):
            raise ValueError(f"{name!r} is not the name of a file in a report")
        path = self.directory / name
        path.parent.mkdir(parents=True, exist_ok=True)
        self.written.append(name)
        self._record(self._earlier | set(self.written))
        return path

    def write(self, name: str, content: bytes) -> None:
        _replace(self.claim(name), content)

    def finish(self) -> None:
        """Remove what is left of the earlier report, so that it is not taken for this one's."""
        for name in self._earlier - set(self.written):
            (self.directory / name).unlink(missing_ok=True)
        self._record(set(self.written))

    def _record(self, names: set[str]) -> None:
        _replace(self.directory / MANIFEST, "".join(f"{n}\n" for n in sorted(names)).encode())


def _replace(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        temporary.write_bytes(content)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
