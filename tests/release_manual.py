"""The code of the release's manual and examples, taken from git, runs unchanged on this tree.

It needs the history and takes minutes, so `make compatibility` runs it and `make test` does not.
As in test_docs.py, the samplers' default runs are cut short.
"""

import runpy
import subprocess
import sys

import pytest
from test_docs import ROOT, blocks, commands, run_command, short_runs

RELEASE = "47a2420"

pytestmark = pytest.mark.filterwarnings("ignore::tvsarma_torch.FitWarning")


def git(*words):
    return subprocess.check_output(["git", *words], cwd=ROOT, encoding="utf-8")


FILES = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs", "examples").split()


@pytest.mark.parametrize("page", [name for name in FILES if name.endswith(".md")])
def test_a_page_runs(page, tmp_path, monkeypatch):
    short_runs(tmp_path, monkeypatch)
    namespace = {"__name__": "__main__"}
    for kind, line, body in blocks(git("show", f"{RELEASE}:{page}")):
        if kind == "python":
            exec(compile("\n" * line + body, f"{RELEASE}:{page}", "exec"), namespace)
        for words in commands(body) if kind == "bash" else ():
            if words[0] == "tvsarma" or words[:3] == ["python", "-m", "tvsarma_torch"]:
                run_command(words)


@pytest.mark.parametrize("example", [name for name in FILES if name.endswith(".py")])
def test_an_example_runs(example, tmp_path, monkeypatch):
    short_runs(tmp_path, monkeypatch)
    script = tmp_path / "example.py"
    script.write_text(git("show", f"{RELEASE}:{example}"), "utf-8")
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
