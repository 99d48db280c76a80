"""The examples in the README, the manual and the docstrings run, and the reference is whole."""

import doctest
import importlib
import pkgutil
import re

import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def user_settings():
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def test_docstring_examples(user_settings):
    attempted = 0
    for found in pkgutil.walk_packages(jc.__path__, "jaxcorpcor."):
        if not found.name.endswith("__main__"):
            module = importlib.import_module(found.name)
            with np.printoptions(precision=3, suppress=True):
                result = doctest.testmod(module, extraglobs={"jc": jc, "jax": jax})
            assert not result.failed, found.name
            attempted += result.attempted
    assert attempted > 25


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_of_a_page(page, user_settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert " in code
    exec(compile(code, str(page), "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_names_every_export():
    text = (ROOT / "docs/api.md").read_text()
    modules = [
        importlib.import_module(f"jaxcorpcor.{m}")
        for m in ("simulate", "genes", "io", "plot", "labeled", "sklearn")
    ]
    for module in (jc, *modules):
        assert not [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)]
