"""What can be checked on Linux of how lehr behaves on macOS and Windows."""

import subprocess
import sys

from commands import lehr, python_study


def test_on_windows_the_command_says_in_one_line_what_is_needed():
    program = "import sys; sys.platform = 'win32'; from lehr.pipeline.cli import main; main()"
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    (line,) = ended.stderr.splitlines()
    assert "WSL" in line


def test_a_model_runs_with_one_thread_of_accelerate_in_a_process_that_is_no_bare_fork():
    checks = """
        assert os.environ["VECLIB_MAXIMUM_THREADS"] == "1"
        import psutil
        assert psutil.Process().cmdline() != psutil.Process().parent().cmdline()
        """
    lehr("run", python_study(checks, "[1]", 1, solver="max_evaluations = 5"))
