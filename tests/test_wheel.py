import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
def test_a_built_wheel_works_in_a_fresh_environment():
    def call(*command):
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    for part in ("pipeline", "storage", "studies"):
        shutil.copytree(ROOT / part, f"source/{part}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", "py.typed", *ROOT.glob("*.py")):
        shutil.copy(ROOT / name, "source")
    call(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "./source")
    shutil.rmtree("source")
    call(sys.executable, "-m", "venv", "fresh")
    (wheel,) = Path().glob("*.whl")
    call("fresh/bin/python", "-m", "pip", "install", "--quiet", "--no-compile", wheel)

    call("fresh/bin/lehr", "run", "thesis-quench")
    assert "schedule matters: " in call("fresh/bin/lehr", "summary", "thesis-quench.zarr")
    call("fresh/bin/lehr", "report", "thesis-quench.zarr")
    call("fresh/bin/lehr", "init", "python")
    assert Path("thesis-quench.html").exists()
    assert Path("model.py").exists()
