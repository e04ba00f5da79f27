"""`import lehr`, in a script and in a real Jupyter kernel."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from jupyter_client.manager import KernelManager

import commands
import lehr
from lehr.studies.user_code.module_files import module_name, users_file

ROOT = Path(__file__).parent.parent
SHELL_HINT = re.compile(r"lehr (run|rerun|status|summary|report|list|init)\b|[ `]--[a-z]")


def test_importing_loads_no_library():
    program = "import sys, lehr; lehr.__version__; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numpy", "numba", "xarray", "pydantic"} & set(modules)


def test_the_names_are_those_of_the_packages():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert lehr.__version__ == project["version"]
    assert lehr.Study is lehr.studies.Study
    for name in ("run", "rerun", "status", "summary", "report", "predict"):
        assert getattr(lehr, name) is getattr(lehr.pipeline, name)
        assert name in dir(lehr)
    assert not hasattr(lehr, "sumary")


def test_summary_is_what_the_command_prints(client):
    commands.write("s.toml", "replicates = 3\n[factors]\nstep_size = [0.05, 0.1]")
    lehr.run("s.toml", client=client)
    printed = commands.lehr("summary", "s.zarr", "--by", "step_size", "--csv", "shell.csv").stdout
    assert str(lehr.summary("s.zarr", by="step_size", csv="python.csv")) == printed.rstrip()
    assert Path("python.csv").read_text() == Path("shell.csv").read_text()
    with pytest.raises(lehr.studies.StudyError, match="needs a store"):
        lehr.run(lehr.Study())


@pytest.fixture
def cell(folder):
    """Runs a cell in a kernel, and returns the messages that a notebook would display."""
    manager = KernelManager(transport="ipc", ip=str(folder / "k"))
    manager.kernel_spec.argv[0] = sys.executable
    manager.start_kernel(cwd=str(folder))
    kernel = manager.client()
    kernel.start_channels()

    def execute(code):
        messages = []
        kernel.execute_interactive(code, output_hook=messages.append, timeout=300)
        shown = [m for m in messages if m["msg_type"] not in ("status", "execute_input")]
        return [{"type": message["msg_type"], **message["content"]} for message in shown]

    try:
        kernel.wait_for_ready(timeout=120)
        yield execute
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel()


def html_of(outputs):
    (output,) = outputs
    assert not SHELL_HINT.search(output["data"]["text/html"])
    assert "<table>" in output["data"]["text/html"]
    return output["data"]["text/html"]


MODEL = """
import lehr, time
is_broken = True

def wait(load, label):
    time.sleep(0.1)
    if is_broken and load > 2:
        raise ValueError("<script>too high")
    return {"wait": load + len(label), "other": 1}

problem = {"kind": "simulation", "function": wait}
factors = {"load": [1, 2, 3.5], "label": ["<b>", "it's"]}
study = lehr.Study(problem=problem, factors=factors, replicates=2)
study
"""


@pytest.mark.slow
def test_a_notebook_gets_one_bar_tables_and_hints_that_it_can_run(cell):
    assert "&lt;b&gt;" in html_of(cell(MODEL))

    outputs = cell("results = lehr.run(study, 's.zarr', workers=1)")
    kinds = [output["type"] for output in outputs]
    assert kinds.count("display_data") == 1
    assert kinds.count("update_display_data") >= 2
    bars = [output for output in outputs if "display_data" in output["type"]]
    assert len({bar["transient"]["display_id"] for bar in bars}) == 1
    assert '<progress value="1.000">' in bars[-1]["data"]["text/html"]
    assert {output["name"] for output in outputs if output["type"] == "stream"} == {"stdout"}
    said = "".join(output.get("text", "") for output in outputs)
    assert not SHELL_HINT.search(said)
    hints = dict(re.findall(r"(.+): +(lehr\..+)", said))

    status = html_of(cell(hints["See them all"]))
    assert "&lt;script&gt;too high" in status
    assert "<b>" not in html_of(cell(hints["Summarise it"]))

    cell("is_broken = False; eval(lehr.status('s.zarr').failures[-1].command)")
    assert lehr.status("s.zarr").failed == 2
    cell(hints["Retry them"])
    assert lehr.status("s.zarr").done == 12

    (error,) = cell("lehr.status('none.zarr')")
    assert "`lehr.run(STUDY)` makes one" in error["evalue"]


def test_a_model_in_a_clone_is_no_part_of_lehr():
    assert module_name(ROOT / "model.py", b"") == "model"
    assert users_file(lehr) is None
