"""The example in every docstring prints what it says, with the settings that users have."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxcorpcor as jc
from tests.helpers import ROOT
from tests.public_names import PUBLIC

EXAMPLES = {name: text for name, item in PUBLIC.items() if ">>> " in (text := inspect.getdoc(item))}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name):
    names = {"jc": jc, "jax": jax, "jnp": jnp, "np": np}
    example, report = doctest.DocTestParser().get_doctest(EXAMPLES[name], names, name, "", 0), []
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        np.printoptions(precision=3, suppress=True),
    ):
        result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    pyplot.close("all")
    assert result.attempted and not result.failed, "".join(report)


def test_no_example_in_the_source_is_left_out():
    sources = (path.read_text() for path in (ROOT / "jaxcorpcor").rglob("*.py"))
    assert "".join(sources).count(">>> ") == "".join(EXAMPLES.values()).count(">>> ")
