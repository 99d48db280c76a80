"""What every public docstring must hold. `make examples` runs their examples."""

import dataclasses
import inspect
import re

import pytest

import jaxcorpcor as jc
from tests.helpers import ROOT
from tests.public_names import CLASSES, EXPORTS, FUNCTIONS


def section(item, title):
    found = re.search(rf"(?m)^{title}:\n((?:    .*\n|\n)+)", inspect.getdoc(item) + "\n")
    return found[1] if found else ""


def assert_describes(item, title, names):
    entries = re.findall(r"(?m)^    (\w+): (.*(?:\n+ {8}.*)*)", section(item, title))
    assert [name for name, _ in entries] == list(names)
    for name, text in entries:
        assert len(text.split()) >= 2 and text.endswith("."), name
        assert not re.fullmatch(r"As in \S+", text), f"{name} was not filled in"


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_every_argument_and_its_result_and_has_an_example(name):
    fn, signature = FUNCTIONS[name], inspect.signature(FUNCTIONS[name])
    assert inspect.getdoc(fn).splitlines()[0].endswith(".")
    assert_describes(fn, "Args", (p for p in signature.parameters if p != "self"))
    assert bool(section(fn, "Returns")) == (signature.return_annotation is not None)
    assert ">>> " in section(fn, "Example")


@pytest.mark.parametrize("name", [name for name in CLASSES if not name.endswith("LabeledResult")])
def test_a_class_describes_its_fields_or_its_arguments(name):
    cls = CLASSES[name]
    if fields := getattr(cls, "_fields", None):
        assert_describes(cls, "Attributes", fields)
    elif dataclasses.is_dataclass(cls):
        assert_describes(cls, "Attributes", (f.name for f in dataclasses.fields(cls) if f.repr))
    else:
        assert_describes(cls, "Args", inspect.signature(cls).parameters)
        assert ">>> " in section(cls, "Example")


def test_a_shared_argument_is_filled_in_whole():
    described = re.search(r"(?s)    lam: .*?(?=    lam_var)", section(jc.shrinkage_fit, "Args"))[0]
    assert described.count("\n") > 1 and described in section(jc.pcor_shrink, "Args")
    assert jc.labeled.pcor_shrink.__doc__ == jc.pcor_shrink.__doc__


def test_the_reference_lists_every_export_once():
    listed, module = [], None
    for line in (ROOT / "docs/reference.rst").read_text().splitlines():
        if line.startswith(".. currentmodule::"):
            module = line.split()[-1]
        elif re.fullmatch(r"   \w+", line):
            listed.append(f"{module}.{line.strip()}")
    assert sorted(listed) == sorted(EXPORTS)
