import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page():
    table = PAGES[0].read_text().split("## Documentation")[1]
    listed = re.findall(r"(?m)^\| \[[^]]+\]\(docs/(\S+)\)", table)
    assert sorted(listed) == sorted(str(page.relative_to(ROOT / "docs")) for page in PAGES[1:])


def folder_of(name):
    top, _, rest = name.partition("/")
    plugin = ROOT / "plugins" / f"cachedaemon_{top}"
    return plugin / rest if plugin.is_dir() else ROOT / "cachedaemon" / name


def design_rows(heading):
    section = (
        (ROOT / "docs/internals/design.md")
        .read_text()
        .split(f"## {heading}\n")[1]
        .split("\n## ")[0]
    )
    rows = (re.findall(r"`([^`]+)`", line) for line in section.splitlines() if line[:1] == "|")
    return [row for row in rows if row]


def test_the_architecture_table_has_every_package_and_no_other():
    inits = [*ROOT.glob("cachedaemon/*/**/__init__.py"), *ROOT.glob("plugins/**/__init__.py")]
    listed = [folder_of(row[0]) for row in design_rows("Architecture")]
    assert sorted(listed) == sorted(init.parent for init in inits)


def test_one_cell_passes_through_real_files_and_at_most_ten():
    rows = design_rows("Following one cell")
    files = [folder_of(folder) / name for folder, *names in rows for name in names]
    assert [file for file in files if not file.is_file()] == []
    assert 1 < len(set(files)) == len(files) <= 10
