"""The public names load lazily, and yet a user's type checker knows them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tvsarma_torch as tv

ROOT = Path(__file__).parent.parent
TYPES = {
    "tv.TVSARMA((1, 0, 0)).fit([1.0]).forecast(3)": "api.Forecast",
    "tv.auto([1.0]).select('y').update([2.0])": "api.Fit",
    "tv.load('file').forecast(3).fit.model": "api.TVSARMA",
    "tv.load('file').forecast(3).samples": "Tensor",
    "tv.load('file').log_spectrum([1.0])": "Tensor",
    "tv.load('file').log_spectrum([1.0], 80).low": "Tensor",
    "tv.load('file').plot()": "Figure",
    "tv.load('file').features()": "Features",
    "tv.nn.StableCoefficients((1, 0, 0))": "StableCoefficients",
    "tv.datasets.path('eia')": "Path",
    "tv.ops.polynomials.to_stable(tv.load('file').y)": "Tensor",
}
MISTAKES = {
    "tv.TVSARMA((1, 0, 0)).fit([1.0], chians=2)": "call-arg",
    "tv.TVSARMA((1, 0, 0)).fit([1.0]).forecast(3, sampels=5)": "call-arg",
    "tv.load('file').forecast(3).plot(histroy=5)": "call-arg",
    "tv.load('file').forecast('3')": "arg-type",
    "tv.TVSARIMA": "attr-defined",
}
NAMES = [f"tv.{name}" for name in dir(tv)]


@pytest.fixture(scope="module")
def said(tmp_path_factory):
    """What mypy says of each expression, in a script that sees the package as if installed."""
    folder = tmp_path_factory.mktemp("user")
    expressions = [*TYPES, *MISTAKES, *NAMES]
    lines = ["import tvsarma_torch as tv", *(f"reveal_type({text})" for text in expressions)]
    (folder / "script.py").write_text("\n".join(lines))
    command = ["mypy", "--strict", f"--cache-dir={ROOT / '.mypy_cache' / 'user'}", "script.py"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-m", *command],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert "script.py:1:" not in done.stdout and not done.stderr
    return {
        text: "\n".join(re.findall(rf"(?m)^script.py:{number}: (.*)", done.stdout))
        for number, text in enumerate(expressions, 2)
    }


@pytest.mark.parametrize("expression", TYPES)
def test_mypy_knows_what_a_call_returns(said, expression):
    assert re.fullmatch(rf'note: Revealed type is "[\w.]*\.{TYPES[expression]}"', said[expression])


@pytest.mark.parametrize("expression", MISTAKES)
def test_mypy_flags_a_mistake(said, expression):
    assert f"[{MISTAKES[expression]}]" in said[expression]


def test_every_public_name_has_a_type(said):
    for name in NAMES:
        assert re.fullmatch(r'note: Revealed type is "(def |Overload|types.Module).*', said[name])


def test_the_names_that_load_are_those_that_are_listed():
    assert sorted(name for names in tv._HOMES.values() for name in names) == sorted(tv.__all__)
    assert all(getattr(tv, name).__name__ == name for name in tv.__all__)


def test_importing_loads_nothing_heavy_and_fitting_needs_no_matplotlib():
    code = """if True:
        import sys, tvsarma_torch as tv
        assert not {"torch", "pandas", "numba"} & set(sys.modules)
        tv.TVSARMA, tv.auto
        assert not {"matplotlib", "pyro"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
