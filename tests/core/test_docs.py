"""The examples in the library's documentation work."""

import re
from pathlib import Path

from tieline import Design, Plant

DOCS = Path(__file__).resolve().parents[2] / "docs"


def example(page, language):
    return re.search(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)[1]


def test_the_library_example_runs(capsys):
    exec(example("library.md", "python"), {})
    assert "outer factor" in capsys.readouterr().out


def test_the_example_plant_designs_without_a_warning():
    design = Design.of(Plant.from_json(example("plant.md", "json")))
    assert (design.method, design.warnings) == ("outer", ())


def test_every_link_between_pages_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
    assert broken == []
