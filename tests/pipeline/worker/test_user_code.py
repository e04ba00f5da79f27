"""What a launch owes a user's model: its folder, its helpers, and the end of its programs."""

import functools
import shutil
import signal
from pathlib import Path

import psutil
import pytest
import xarray as xr

from commands import is_gone, lehr, python_study, started, status_of, wait_for, write
from direct import python
from lehr.pipeline import run
from lehr.studies import Study

ONCE = """
[problem]
kind = "python"
function = "m.py:f"
lower = [0]
upper = 1
[solver]
kind = "random_search"
max_evaluations = 1
"""


def cost_in(store):
    return xr.open_zarr(store).cost.values.item()


def test_a_rerun_from_elsewhere_runs_where_the_first_launch_did(folder, monkeypatch):
    write("study/m.py", "A = float(open('c').read())\ndef f(w): return A * float(open('c').read())")
    for name, text in {"study/s.toml": ONCE, "study/c": "2", "c": "4"}.items():
        write(name, text)
    monkeypatch.chdir("study")
    lehr("run", "s.toml")
    monkeypatch.chdir(folder)
    assert "The model runs in" in lehr("rerun", "study/s.zarr", "--where", "replicate=0").stderr
    assert cost_in("study/s.zarr") == 4
    shutil.move("study", "moved")
    assert "not the same" not in lehr("replay", "moved/s.zarr", "-o", "moves.zarr").stderr


def test_a_changed_helper_is_noticed_and_a_lost_one_is_restored():
    write("project/m.py", "import helpers\ndef f(w): return helpers.K")
    write("project/helpers.py", "K = 1")
    lehr("run", write("project/s.toml", ONCE))
    write("project/helpers.py", "K = 2")
    assert "has changed" in lehr("run", "project/s.toml").stderr
    assert status_of("s.zarr")["by_earlier_model"] == 1
    shutil.rmtree("project")
    lehr("rerun", "s.zarr", "--where", "replicate=0")
    assert (cost_in("s.zarr"), status_of("s.zarr")["by_earlier_model"]) == (2, 0)


@pytest.mark.slow
def test_changed_arguments_of_a_partial_are_noticed(client, capsys):
    for level, is_changed in ((1, False), (1, False), (2, True)):
        function = functools.partial(lambda weights, level: level, level=level)
        run(Study(problem=python(function), solver={"max_evaluations": 1}), "s", client)
        assert ("has changed" in capsys.readouterr().err) == is_changed


@pytest.mark.slow
def test_a_model_may_start_a_spawn_pool():
    source = """
        import multiprocessing
        def double(x): return 2 * x
        def f(w):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                return pool.apply(double, [4])
        """
    write("m.py", source)
    lehr("run", write("s.toml", ONCE), "--timeout", 60)
    assert cost_in("s.zarr") == 8


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["timeout", signal.SIGINT, signal.SIGKILL])
def test_no_program_of_a_model_outlives_it(ending):
    body = """
        os.system("setsid sleep 300 & echo $! >> pids")
        os.system("echo $$ >> pids; sleep 300")
        """
    study = python_study(body, "[1]", 1, "timeout = 3" if ending == "timeout" else "")
    with started("lehr", "run", study) as driver:
        wait_for(lambda: Path("pids").exists() and len(Path("pids").read_text().split()) == 2)
        programs = [psutil.Process(int(pid)) for pid in Path("pids").read_text().split()]
        if ending != "timeout":
            driver.send_signal(ending)
        wait_for(lambda: all(map(is_gone, programs)), 15)


def test_what_does_nothing_and_what_is_assumed_gets_a_notice():
    text = (
        '[solver]\npreset = "robust"\ncooling_rate = 0.5\npatience = 2\n[problem]\nkind = '
        '"linear"\nmatrix = [[1]]\ndata = [1]'
    )
    said = lehr("run", write("s.toml", text), "--dry-run").stderr.splitlines()
    assert [line.split(" does nothing")[0] for line in said if "nothing" in line] == [
        "cooling_rate"
    ]
    assert any("lower = -inf" in line for line in said)
