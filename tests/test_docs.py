import operator
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import rdsa_jax as rdsa
from tests.marks import slow_except

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


WITH_EXAMPLES = [page for page in PAGES if examples(page)]


@pytest.mark.parametrize(
    "page", slow_except(WITH_EXAMPLES, ROOT / "README.md"), ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples(page)), {"__name__": "example"})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_has_an_entry_with_an_example():
    reference = (ROOT / "docs" / "reference.md").read_text()
    names = [name for name in rdsa.__all__ if name not in ("paper", "plot")]
    names += [f"plot.{name}" for name in rdsa.plot.__all__] + ["paper.problem", "paper.method"]
    for name in names:
        assert f"::: rdsa_jax.{name}\n" in reference
        assert ">>>" in operator.attrgetter(name)(rdsa).__doc__, name
