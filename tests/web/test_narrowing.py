"""Filters made from a gallery's keys, names and folders."""

import json

from playwright.sync_api import expect

LAKE, FIELD, DUSK, COPY = "trips/2023/Lake.mp4", "trips/2024/field.mp4", "trips/dusk.mp4", "work/lake copy.mp4"


def test_each_kind_of_key_has_a_control_that_narrows_the_gallery_and_a_search(tab, url, archive):
    page, names = tab.page, tab.videos.locator("h3")
    page.goto(url + "/?gallery=archive")
    tab.open_advanced()
    page.locator("#edit").fill("green")

    def control(name):
        return page.locator("#keys").get_by_label(name, exact=True)

    for name, value, chip, found in [
        ("camera", "front", "camera: front", [LAKE, DUSK]),
        ("tags", "sun", "tags: sun", [LAKE]),
        ("kept", "no", "kept: no", [DUSK]),
        ("Folder", "work", "Folder: work", [COPY]),
        ("year from", "2024", "year: from 2024", [FIELD, DUSK]),
        ("day to", "2024-02-13", "day: up to 2024-02-13", [LAKE, FIELD]),
    ]:
        if control(name).evaluate("field => field.tagName") == "SELECT":
            control(name).select_option(label=value)
        else:
            control(name).fill(value)
            control(name).press("Enter")
        expect(names).to_have_text(found)
        tab.button(f"Clear {chip}").click()
        expect(control(name)).to_have_value("")
    expect(control("Width from")).to_have_count(0)

    control("camera").select_option("front")
    tab.button("Search").click()
    assert tab.finished() == [LAKE, DUSK]
    control("kept").select_option("no")
    expect(tab.results.locator("h3")).to_have_text([DUSK])
    assert json.loads(page.locator("#filter").input_value()) == {"camera": "front", "kept": False}
    page.go_back()
    expect(control("kept")).to_have_value("")

    # What the controls cannot say is left as it was written.
    page.locator("#filter").fill('{"camera": {"$ne": "front"}, "year": 2024}')
    expect(control("camera")).to_be_disabled()
    expect(control("year to")).to_have_value("2024")
    control("kept").select_option("yes")
    expect(tab.results.locator("h3")).to_have_text([FIELD])
    assert json.loads(tab.asked("filter")) == {"camera": {"$ne": "front"}, "year": 2024, "kept": True}


def test_many_keys_are_folded_and_many_values_are_typed(tab, host, url, clips):
    metadata = {f"key{number:02}": number for number in range(12)} | {"cast": [f"actor {n}" for n in range(40)]}
    host.call(host.engine.add, clips["red"], "red.mp4", gallery="wide", metadata=metadata)
    host.call(host.engine.add, clips["blue"], "blue.mp4", gallery="wide")
    tab.page.goto(url + "/?gallery=wide")
    tab.button("Filters").click()
    tab.button("Show 3 more keys").click()
    expect(tab.page.get_by_label("key09 from")).to_be_focused()
    tab.page.get_by_role("combobox", name="cast").fill("actor 39")
    tab.page.keyboard.press("Enter")
    expect(tab.videos.locator("h3")).to_have_text(["red.mp4"])


def test_the_gallery_is_browsed_by_folder_and_searched_by_name(tab, url, archive):
    page, names, folders = tab.page, tab.videos.locator("h3"), tab.page.locator("#folders li")
    page.goto(url + "/?gallery=archive")
    expect(folders).to_have_text(["trips", "work"])
    page.get_by_label("Find by name").press_sequentially("lake")
    expect(names).to_have_text([LAKE, COPY])
    expect(page.locator("#browse-status")).to_have_text("2 videos")
    tab.button("Open the folder trips").click()
    expect(names).to_have_text([LAKE])
    expect(folders).to_have_text(["2023", "2024"])
    tab.button("Open the folder 2024").click()
    expect(page.get_by_text("No video matches")).to_be_visible()
    page.get_by_label("Find by name").clear()
    expect(names).to_have_text([FIELD])
    page.reload()
    tab.button("trips").click()
    expect(names).to_have_text([LAKE, FIELD, DUSK])

    # A folder is where a source is picked, and does not confine the search.
    tab.button(f"Use as source: {DUSK}").click()
    assert "reel.mp4" in tab.finished()
    page.goto(url + '/?gallery=archive&folder=trips&filter={"camra":"front"}')
    expect(page.locator("#browse-notice")).to_contain_text("camera")
    tab.button("Show all videos").click()
    expect(page.locator("#browse-status")).to_contain_text("5 videos in")
