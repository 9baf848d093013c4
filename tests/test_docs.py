"""Every Python block of the manual runs, and every link in it leads somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import iqcctrl as iqc

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in PAGES[p]], ids=lambda p: p.name
)
def test_code_blocks_run_without_a_complaint(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", PAGES[page], re.S | re.M):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    printed, complaints = capfd.readouterr()
    assert not complaints and "Not certified" not in printed and "False" not in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page])
    for path, anchor in links:
        target = (page.parent / path).resolve() if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[target], re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[ROOT / "README.md"]


@pytest.mark.parametrize("module", [iqc, iqc.plants], ids=lambda module: module.__name__)
def test_public_names_have_an_example(module):
    documented = (name for name in module.__all__ if name != "plants")
    assert not [name for name in documented if ">>>" not in getattr(module, name).__doc__]
