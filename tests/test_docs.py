"""Follow each page as a reader would.

A block whose first line is a comment with a file name becomes that file. Each `lehr` command in a
`sh` block is run, and the page's other `python` blocks share one namespace. Each line of an
`output` block must be one that the block before it printed, but for its spacing.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from commands import lehr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(toml|python|sh|output)\n(.*?)^```", re.M | re.S)
UNCHECKED_OUTPUT = re.compile(r"^```(python|sh)\n((?!```).*\n)*```\n+```text", re.M)


def lines_of(text):
    return {" ".join(line.split()) for line in text.splitlines()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_links_lead_somewhere(page, capsys):
    text, namespace, printed = page.read_text(), {}, ""
    assert not UNCHECKED_OUTPUT.search(text), "mark it as `output`, so that it is checked"
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
    for language, code in BLOCK.findall(text):
        if named := re.match(r"# (\w+\.(toml|py))\n", code):
            Path(named[1]).write_text(code)
        elif language == "python":
            capsys.readouterr()
            exec(code, namespace)
            printed = capsys.readouterr().out
        elif language == "output":
            assert not lines_of(code) - lines_of(printed), printed
        else:
            assert language == "sh", "a TOML example needs a file name, so that it is run"
            commands = [shlex.split(line, comments=True) for line in code.splitlines()]
            printed = "".join(
                lehr(*words[1:]).stdout for words in commands if words[:1] == ["lehr"]
            )


@pytest.mark.parametrize("name", ["settings", "api"])
def test_the_generated_pages_are_current(name):
    written = subprocess.check_output([sys.executable, ROOT / f"docs/{name}_page.py"], text=True)
    assert (ROOT / f"docs/{name}.md").read_text() == written


def test_every_source_that_is_cited_is_in_the_references():
    listed = (ROOT / "docs/references.md").read_text()
    texts = [path.read_text() for path in (*PAGES, *(ROOT / "studies").rglob("*.py"))]
    words = " ".join(" ".join(texts).replace("#", " ").split())
    cited = set(re.findall(r"([A-Z][^\W\d]+)(?: et al\.)?,? \(?((?:19|20)\d\d|n\.d\.)[),;]", words))
    assert len(cited) > 30
    missing = {
        (author, year)
        for author, year in cited
        if not re.search(rf"^\|[^|]*{author}[^|]*{re.escape(year)}", listed, re.M)
    }
    assert not missing
