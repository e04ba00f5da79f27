"""`help()` is enough: each public name lists its arguments and has an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

from api_page import EXAMPLE_STUDY, documented, sections
from lehr import pipeline
from lehr.studies.solvers.outcome import Stop

PUBLIC = {name: value for _, name, value in documented()}


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_result_are_described(name):
    value, found = PUBLIC[name], sections(PUBLIC[name])
    assert ">>>" in found["Examples"]
    if not (inspect.isclass(value) and issubclass(value, Exception)):
        listed = found.get("Parameters", "") + "\n" + found.get("Attributes", "")
        signature = inspect.signature(value)
        taken = [argument for argument in signature.parameters if argument != "self"]
        assert re.findall(r"^\**(\w+) :", listed, re.M) == taken
        assert "Returns" in found or inspect.isclass(value) or signature.return_annotation is None


@pytest.mark.slow
def test_the_examples_run(client):
    def shared(launch):
        return lambda *given, **keys: launch(*given, **(keys or {"client": client}))

    Path("steps.toml").write_text(EXAMPLE_STUDY)
    pipeline.run("steps.toml", "steps.zarr", client)
    names = PUBLIC | {"np": np, "xr": xr, "Stop": Stop}
    names |= {name: shared(PUBLIC[name]) for name in ("run", "rerun")}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for name, value in PUBLIC.items():
        text = inspect.getdoc(value)
        runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, None))
        pyplot.close("all")
    assert runner.failures == 0
    assert runner.tries > len(PUBLIC)


def test_dir_shows_the_exports():
    assert set(pipeline.__all__) <= set(dir(pipeline))
