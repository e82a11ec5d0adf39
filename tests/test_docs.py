"""Every code block of the README and the manual runs, and every relative link leads somewhere.

A page's blocks run in order, in one namespace and one empty folder, with the default run lengths
cut short. Commands that would take minutes (make, pip, experiments) are checked, not run.
"""

import argparse
import inspect
import re
import runpy
import shlex
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

import tvsarma_torch as tv
from tvsarma_torch import samplers
from tvsarma_torch.app import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(.*)\n((?s:.*?))^\1```$", re.MULTILINE)
NOT_CODE = ("text", "math", "bibtex")

each_page = pytest.mark.parametrize(
    "page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix()
)


def blocks(text):
    """The kind, first line and body of each fenced block."""
    assert "```" not in FENCE.sub("", text), "a code fence is not closed"
    for match in FENCE.finditer(text):
        indent, kind, body = match.groups()
        body = re.sub(rf"(?m)^{indent}", "", body)
        yield kind.strip(), text.count("\n", 0, match.start(3)), body


def commands(body):
    """Each command of a shell block as words, without its leading environment settings."""
    for line in body.replace("\\\n", " ").splitlines():
        for part in line.split(" && "):
            words = shlex.split(part, comments=True)
            while words and re.match(r"[A-Z_]+=", words[0]):
                words.pop(0)
            if words:
                yield words


def check_make(words):
    targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text())
    for word in words:
        assert "=" in word or word in targets, f"the Makefile has no target {word}"


def check_pip(words):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for word in words:
        assert not re.fullmatch(r"tvsarma[-_]torch(\[.*\])?", word), "install it by its path"
        for extras in re.findall(r"\[(.*?)\]", word):
            for extra in extras.split(","):
                assert extra in project["optional-dependencies"], f"there is no extra {extra}"


class Parsed(BaseException):
    """A script has accepted its arguments."""


def check_script(words):
    """Start a module or a file of this checkout, and stop it once it has parsed its flags."""
    module = words[0] == "-m"
    name, *flags = words[module:]
    spec = find_spec(name) if module else None
    source = Path(spec.origin) if spec else ROOT / name
    assert source.is_file() and source.is_relative_to(ROOT), f"{name} is not in this project"
    if not flags:
        return
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(*args, **kwargs):
        parse(*args, **kwargs)
        raise Parsed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
        patch.setattr(sys, "argv", [name, *flags])
        patch.delitem(sys.modules, name, raising=False)
        try:
            if module:
                runpy.run_module(name, run_name="__main__")
            else:
                runpy.run_path(str(source), run_name="__main__")
        except Parsed:
            return
        except SystemExit:
            pass
    raise AssertionError(f"{name} does not accept {shlex.join(flags)}")


def run_command(words):
    match words:
        case ["tvsarma", *rest] | ["python", "-m", "tvsarma_torch", *rest]:
            assert cli.main(rest) == 0, f"{shlex.join(words)} failed"
        case ["make", *rest]:
            check_make(rest)
        case ["pip", "install", *rest] | ["python", "-m", "pip", "install", *rest]:
            check_pip(rest)
        case ["pytest", *rest] | ["python", "-m", "pytest", *rest]:
            for path in (word.split("::")[0] for word in rest if word.startswith("tests")):
                assert (ROOT / path).exists(), f"there is no {path}"
        case ["python", *rest]:
            check_script(rest)
        case _:
            raise AssertionError(f"cannot check the command {shlex.join(words)}")


def run_page(text, name):
    namespace = {"__name__": "__main__"}
    for kind, line, body in blocks(text):
        if kind == "python":
            exec(compile("\n" * line + body, name, "exec"), namespace)
        elif kind == "bash":
            for words in commands(body):
                run_command(words)
        else:
            assert kind in NOT_CODE, f"{name}:{line} opens a block of unknown kind {kind!r}"


def short_runs(folder, monkeypatch):
    """Work in ``folder``, with the default runs cut short."""
    monkeypatch.chdir(folder)
    for name, run in samplers.RUNS.items():
        monkeypatch.setitem(samplers.RUNS, name, type(run)(10, 20, 1, 0))
    monkeypatch.setitem(tv.nn.GlobalForecaster.fit.__kwdefaults__, "updates", 2)


@each_page
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_code_blocks_run(page, tmp_path, monkeypatch):
    short_runs(tmp_path, monkeypatch)
    with torch.random.fork_rng(devices=[]):
        run_page(page.read_text("utf-8"), str(page))


@pytest.mark.parametrize(
    "block",
    [
        "```\nprint(1)\n```",
        "```python\nprint(1)",
        "```python\nassert 1 == 2\n```",
        "```bash\nrm file\n```",
        "```bash\ntvsarma fit absent.csv\n```",
        "```bash\npip install '.[absent]'\n```",
        "```bash\npython -m experiments.absent\n```",
    ],
)
def test_a_broken_block_is_caught(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AssertionError):
        run_page(block, "page.md")


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.*)", FENCE.sub("", page.read_text("utf-8")))
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in headings}


@each_page
def test_relative_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text("utf-8")))
    for link in re.findall(r"\]\(([^)\s]+)\)", prose):
        if not re.match(r"[a-z]+:", link):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), f"{link} does not exist"
            assert not anchor or anchor in anchors(target), f"{link} names no heading"


def test_the_readme_links_to_every_page():
    readme, *manual = PAGES
    text = readme.read_text("utf-8")
    paths = [page.relative_to(ROOT).as_posix() for page in manual]
    assert [path for path in paths if f"]({path})" not in text] == []


def test_the_api_page_has_every_public_name_with_real_arguments():
    text = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    owners = {"tv": tv, "model": tv.TVSARMA, "fit": tv.Fit, "forecast": tv.Forecast}
    owners |= {name: getattr(tv, name) for name in ("datasets", "distributions", "nn", "samplers")}
    for prefix, owner in owners.items():
        for name in getattr(owner, "__all__", [n for n in dir(owner) if not n.startswith("_")]):
            shown = "tv" if prefix == "samplers" and name in tv.__all__ else prefix
            assert re.search(rf"`{shown}\.{name}\b", text), f"{shown}.{name} is not in api.md"
    for prefix, name, arguments in re.findall(r"`(\w+)\.(\w+)\((.*?)\)`", text):
        if prefix in owners:
            real = inspect.signature(getattr(owners[prefix], name)).parameters
            listed = re.findall(r"(?:^|, )\**([a-z_]+)", re.sub(r"\(.*?\)", "", arguments))
            open_ended = any(p.kind is p.VAR_KEYWORD for p in real.values())
            assert open_ended or set(listed) <= set(real), f"{prefix}.{name} takes {list(real)}"


def test_the_command_line_page_has_every_flag(capsys):
    cli.main(["forecast", "--help"])
    text = (ROOT / "docs" / "reference" / "command-line.md").read_text("utf-8")
    flags = set(re.findall(r"--[a-z][a-z-]+", capsys.readouterr().out))
    assert flags - set(re.findall(r"--[a-z][a-z-]+", text)) == set()
