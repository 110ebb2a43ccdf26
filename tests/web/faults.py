"""What is wrong with the page as it stands."""

from axe_playwright_python.sync_playwright import Axe

_GRAVE = ("serious", "critical")
_OVERFLOWS = "all => all.filter((node) => node.scrollWidth > node.clientWidth).map((node) => ['wide', node.id])"


def faults(tab):
    """What axe finds that is serious or worse, and what is wider than its place."""
    # To preload, axe would add a style element, which the page's policy forbids.
    found = Axe().run(tab.page, options={"resultTypes": ["violations"], "preload": False}).response["violations"]
    serious = [(fault["id"], node["html"]) for fault in found for node in fault["nodes"] if node["impact"] in _GRAVE]
    return serious + tab.page.locator("html, .panel, .card, dialog, #why-body").evaluate_all(_OVERFLOWS)
