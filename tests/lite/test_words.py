import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cascade.models.lite import colours
from cascade.models.lite.edits import parse
from cascade.search.language_warnings import edit_warnings


@pytest.mark.parametrize(
    ("edit", "wanted", "unwanted"),
    [
        ("make it blue", "blue", ""),
        ("Replace the cat with a dog", "a dog", "cat"),
        ("replace it with a dog", "a dog", ""),
        ("change to a boat", "a boat", ""),
        ("turn the lorry into a tram", "a tram", "lorry"),
        ("change the car's colour to red", "car's colour red", ""),
        ("Instead of rain, show snow", "snow", "rain"),
        ("a horse rather than a cow", "a horse", "a cow"),
        ("The tulips are replaced by roses.", "roses", "tulips"),
        ("remove the hat and add a scarf", "and a scarf", "hat"),
        ("without people", "", "people"),
        ("a no-entry sign", "a no-entry sign", ""),
        ("the same", "the same", ""),
    ],
)
def test_an_edit_is_split_into_wanted_and_unwanted(edit, wanted, unwanted):
    assert parse(edit) == (wanted, unwanted)


@given(st.text() | st.lists(st.sampled_from(["replace", "it", "with", "no", "instead of", ",", "the"])).map(" ".join))
def test_every_edit_leaves_something_to_search_for(edit):
    assert any(parse(edit))


@pytest.mark.parametrize(
    ("name", "rgb"),
    [
        ("black", (10, 10, 10)),
        ("white", (245, 245, 245)),
        ("grey", (128, 128, 128)),
        ("red", (210, 20, 30)),
        ("orange", (250, 140, 20)),
        ("brown", (110, 75, 45)),
        ("yellow", (240, 220, 30)),
        ("green", (40, 160, 60)),
        ("blue", (40, 90, 220)),
        ("purple", (140, 50, 200)),
        ("pink", (255, 170, 190)),
    ],
)
def test_pixels_and_words_agree_on_a_colour(name, rgb):
    seen = colours.in_pixels(np.full((2, 9, 16, 3), rgb, np.uint8))
    assert colours.NAMES[seen.argmax()] == name
    assert colours.NAMES[colours.in_words(f"paint it {name}").argmax()] == name


def test_a_colour_inside_another_word_does_not_count():
    assert not colours.in_words("a hundred tired blackberries").any()


@pytest.mark.parametrize("edit", ["雪の中で", "собака", "كلب", "make it 红色", "ｄｏｇ", "🐈", "🐈 ➡️ 🐕!", "?!"])
def test_an_edit_that_lite_cannot_read_gets_a_warning_that_names_cpu(edit):
    (warning,) = edit_warnings(edit, "lite")
    assert "--profile cpu" in warning


@pytest.mark.parametrize(
    "edit", [None, "a café", "a cafe\u0301", "phở", "5 µm at 20°, the 2º", "a cat 🐈", "it’s “red”"]
)
def test_english_as_people_type_it_gets_none(edit):
    assert edit_warnings(edit, "lite") == []
