"""The commands of the manual are run as they stand, and its links and reference are checked."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:as `(?P<file>[\w.]+)`:\n\n)?```(?P<language>\w+)\n(?P<text>.*?)```", re.DOTALL)


def follow(page, command):
    """Save the page's files, and run its commands but those that install. Returns what they printed."""
    printed = ""
    for block in BLOCK.finditer((ROOT / page).read_text("utf-8")):
        if block["file"]:
            Path(block["file"]).write_text(block["text"], "utf-8")
        for line in block["text"].splitlines() if block["language"] == "sh" and command else ():
            line, _, target = line.partition(" > ")
            program, *arguments = shlex.split(line, comments=True)
            assert program in ("hybridvar", "python", "pip", "make")
            if program == "python":
                printed += subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout.decode()
            elif program == "hybridvar" and target:
                Path(target).write_text(command(*arguments).stdout, "utf-8")
            elif program == "hybridvar":
                printed += command(*arguments).stdout
    return printed


def reports():
    return {path.parent.name for path in Path("runs").glob("*/report.html")}


@pytest.mark.long
def test_the_tutorial(command):
    printed = follow("docs/tutorial.md", command)
    assert reports() == {"plain", "hybrid", "comparison", "t2m", "t2m-single-obs", "t2m-tuning", "tuned", "waves"}
    assert float(re.search(r"state +hybrid +0 +\S+ +(\S+)", printed)[1]) < 0  # the change in error
    assert "'final'" in printed


def test_the_example_of_the_building_blocks(command):
    assert len(re.findall(r"Array\(-?0\.\d+", follow("docs/blocks.md", command))) == 2


def test_the_readme(command, data):
    assert "635" in follow("README.md", command)
    assert reports() == {"uwme", "uwme-single-obs"}


@pytest.mark.long
def test_the_demo_in_miniature(command):
    recipe = subprocess.run(["make", "--dry-run", "demo"], cwd=ROOT, check=True, capture_output=True, text=True).stdout
    sea = "{name: shallow_water, parameters: {nx: 16, ny: 16, jet_pairs: 1, jet_speed: 60}}"
    smaller = [f"--set=model={sea}", "--set=cycling.cycles=4", "--set=cycling.spin_up=0", "--no-report"]
    for line in recipe.replace("\\\n", "").splitlines():
        if line.startswith(".venv/bin/hybridvar"):
            words = [ROOT / word if word.startswith("experiments/") else word for word in shlex.split(line)[1:]]
            command(*words, *(smaller if words[0] == "run" else ()))
    assert "Paired differences" in Path("runs/demo/report.html").read_text("utf-8")


def test_the_reference_is_that_of_the_schema():
    reference = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert reference["page"]() == reference["PAGE"].read_text("utf-8"), "run 'make docs'"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], file
