import os
import pty
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from commands import lehr, lehr_process, python_study, started, status_of, write
from lehr.pipeline import launches


def test_help_imports_nothing_heavy():
    program = "import sys, lehr.pipeline.cli; print({'numpy', 'numba', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
    assert lehr_process("--version").stdout.startswith("lehr 0.")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "factorail"], "'factorial'"),
        (["run", "absent.toml"], "does not exist"),
        (["run", "bad.toml"], "'step_size'"),
        (["run", "factorial", "--workers", "0"], "at least 1"),
        (["run", "factorial", "--timeout", "-1"], "timeout"),
        (["run", "factorial", "--scheduler-file", "absent.json"], "absent.json"),
        (["run", "factorial", "-o", "bad.toml"], "is a file"),
        (["status", "absent.zarr"], "no store"),
        (["summary", "absent.zarr"], "no store"),
        (["rerun", "absent.zarr", "--where", "oops"], "NAME=VALUE"),
        (["init", "bad"], "exists"),
        (["list", "aneal"], "'anneal'"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_writes_nothing(arguments, words):
    write("bad.toml", "[solver]\nstepsize = 1\n")
    message = lehr(*arguments, expect=2).stderr
    assert words in message
    assert message.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["bad.toml"]


@pytest.mark.parametrize("template", ["study", "linear", "formula", "python", "sounding"])
@pytest.mark.slow
def test_every_template_runs_as_written(template):
    lehr("init", template)
    assert "open_zarr" in lehr("run", f"{template}.toml").stderr
    assert (xr.open_zarr(f"{template}.zarr").status == 1).all()
    assert "replicates reached this optimum" in lehr("summary", f"{template}.zarr").stdout


def test_a_failed_cell_is_shown_mended_and_rerun_alone():
    study = python_study('if case == 2: raise ValueError("no good \\x1b[2J")')
    lehr("run", study, "-o", "my store", expect=1)
    found = status_of("my store")
    assert (found["done"], found["failed"], found["pending"]) == (4, 2, 0)
    (failure,) = found["failures"]
    assert (failure["cell"], failure["type"]) == ({"case": 2}, "ValueError")
    assert "model.py" in failure["traceback"]
    assert "127.0.0.1" in failure["worker"]
    shown = lehr("status", "my store").stdout
    assert failure["command"] in shown
    assert "\x1b" not in shown
    lehr(*shlex.split(failure["command"])[1:], expect=1)
    lehr("run", study, "-o", "my store", expect=1)

    python_study("pass")
    assert "has changed" in lehr("rerun", "my store").stderr
    made_by, records = launches("my store")
    assert made_by.values.tolist() == [[1, 1], [3, 3], [1, 1]]
    assert "no good" in records[0]["sources"]["model.py:forward"]
    assert status_of("my store")["failures"] == []


@pytest.mark.slow
def test_results_of_an_earlier_model_never_pass_for_the_present_one():
    lehr("run", python_study("pass"))
    assert status_of("study.zarr")["by_earlier_model"] == 0
    said = lehr("run", python_study("case += 1")).stderr
    assert "has changed" in said
    assert "Nothing to compute" in said

    lehr("run", python_study("case += 1", factor="[1, 2, 3, 4]"))
    lehr("report", "study.zarr")
    shown = [lehr(command, "study.zarr").stdout for command in ("status", "summary")]
    for text in (*shown, Path("study.html").read_text()):
        assert "earlier version of the model made 6 finished runs" in text
    lehr("rerun", "study.zarr", "--where", "case=1,2,3")
    assert status_of("study.zarr")["by_earlier_model"] == 0


@pytest.mark.slow
def test_a_moved_store_uses_the_model_beside_it_or_else_its_own_copy(folder, monkeypatch):
    Path("first").mkdir()
    monkeypatch.chdir("first")
    lehr("run", python_study("assert case != 2"), expect=1)
    shutil.copytree("study.zarr", folder / "away/bare.zarr")
    monkeypatch.chdir(folder)
    Path("first").rename("second")
    model = Path("second/model.py")
    model.write_text(model.read_text().replace("assert ", ""))
    lehr("rerun", "second/study.zarr")
    assert "copy of it in the store" in lehr("rerun", "away/bare.zarr", expect=1).stderr


@pytest.mark.slow
def test_looking_at_a_store_runs_none_of_its_code(folder):
    python_study("pass")
    with Path("model.py").open("a") as model:
        model.write(f"open({str(folder / 'ran')!r}, 'w').close()\n")
    lehr("run", "study.toml")
    Path("ran").unlink()
    for command in ("status", "summary", "report"):
        lehr(command, "study.zarr")
    assert not Path("ran").exists()


def test_replay_writes_a_dataset():
    write("s.toml", '[factors]\nschedule = ["quench"]\nstep_size = [0.1, 0.2]')
    lehr("run", "s.toml")
    lehr("replay", "s.zarr", "--where", "step_size=.10", "-o", "moves.zarr")
    moves = xr.open_zarr("moves.zarr")
    assert moves.sizes["move"] == xr.open_zarr("s.zarr").evaluations.sel(step_size=0.1)
    lehr("replay", "s.zarr", "--where", "step_size=0.1", "-o", "s.zarr", expect=2)


@pytest.mark.slow
def test_a_terminal_gets_a_bar():
    write("s.toml", "replicates = 4")
    ours, theirs = pty.openpty()
    with started("lehr", "run", "s.toml", stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        shown = b""
        while b"open_zarr" not in shown:
            shown += os.read(ours, 4096)
    assert "━" in shown.decode()
    assert b"4/4 runs" in shown


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written():
    write("s.toml", "replicates = 2")
    lehr_process(
        "run", "s.toml", "--workers", 1, env=os.environ | {"NUMBA_CACHE_DIR": "s.toml/cache"}
    )
    assert status_of("s.zarr")["done"] == 2
