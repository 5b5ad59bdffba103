"""The examples of the manual run, and its links lead somewhere.

A page's Python blocks run in order, in one process and an empty folder. A comment on the line
before a block changes that: `not run` skips it, `file: NAME` saves it, and `run` runs shell code.

data/release_1 holds the blocks of the first release's manual, as they were. Never edit them.
"""

import re
import subprocess
import sys

import pytest
from places import DATA, ROOT

import ermea

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted((DATA / "release_1").glob("*.md"))
BLOCK = re.compile(r"^(?:<!-- ([^\n]*?) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def script_of(page):
    lines = []
    for directive, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if directive.startswith("file: "):
            lines.append(f"__import__('pathlib').Path({directive[6:]!r}).write_text({code!r})")
        elif directive == "run":
            lines.append(f"__import__('subprocess').run(['sh', '-ec', {code!r}], check=True)")
        elif language == "python" and directive != "not run":
            lines.append(code)
    return "\n".join(lines)


def run_examples(page, folder):
    (folder / "page_examples.py").write_text(script_of(page), encoding="utf-8")
    command = [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning"]
    result = subprocess.run(
        [*command, "page_examples.py"], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("page", [p for p in PAGES if script_of(p)], ids=lambda page: page.stem)
def test_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", RELEASED, ids=lambda page: page.stem)
def test_examples_of_the_first_release_run(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in ermea.__all__ if f"`{name}" not in text] == []
    assert all(getattr(ermea, name) for name in ermea.__all__)
