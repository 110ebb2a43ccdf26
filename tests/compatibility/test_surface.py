import re

from tests.compatibility import surface
from tests.support import reference, version
from tests.support.components import ROOT


def test_all_that_was_released_is_still_there():
    assert sorted(surface.released() - surface.kept()) == []


def test_all_that_is_public_is_so_on_purpose():
    assert sorted(surface.current() - surface.released()) == [], "if these are meant to last, run `make docs`"


def test_the_reference_pages_match_the_code():
    stale = [file.name for file, text in reference.pages() if file.read_text("utf-8") != text]
    assert stale == [], "run `make docs`"


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_manuals_links_lead_somewhere():
    broken = []
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("charts/*/*.md")]:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_client_the_charts_and_the_docs_have_the_projects_version():
    assert [file.name for file in version.outdated()] == [], "run `make docs`"
