import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cascade.models.siglip.edits import parse
from cascade.models.siglip.requests import RequestReader
from cascade.models.threads import ModelThreads

EDITS = """
in the snow | in the snow |
The same, but at night. | at night |
make it blue | blue |
a horse instead | a horse |
a fox instead of the dog | a fox | the dog
Instead of a lake, show a desert | show a desert | a lake
tea rather than coffee, please | tea | coffee
replace the cat with a dog | a dog | the cat
swap out the van for a bus | a bus | the van
turn the pond into a lawn | a lawn | the pond
change its colour to red | change its colour to red |
green, not red | green | red
without the hat | | the hat
w/o the hat | | the hat
withot the hat | | the hat
the same without any people | | people
with nobody in it | | people
no more rain | | rain
Remove the boat and add a bridge | add a bridge | the boat
please get rid of the fence | | the fence
take the chairs out | | the chairs
with the logo removed | | the logo
I don’t want the crowd | | the crowd
indoors and without the dog | indoors | the dog
a girl who removes her hat | a girl who removes her hat |
I'd like a version of this clip without the hat | | the hat
ohne den Hund | | den hund
das Gleiche, aber ohne den Hund | | den hund
то же самое, но без собаки | | собаки
eine Katze anstatt des Hundes | eine katze | des hundes
ersetze den Hund durch eine Katze | eine katze | den hund
den Zaun entfernen | | den zaun
sans le chien | | le chien
un chat à la place du chien | un chat | chien
du thé plutôt que du café | du thé | café
enlève la voiture | | la voiture
un gato en vez de un perro | un gato | un perro
quita el sombrero | | el sombrero
sem o cachorro | | o cachorro
senza il cane | | il cane
zonder de hond | | de hond
кошка вместо собаки | кошка | собаки
убери машину | | машину
بدون الكلب | | الكلب
قطة بدلا من الكلب | قطة | الكلب
没有狗 | | 狗
去掉帽子 | | 帽子
把狗换成猫 | 猫 | 狗
猫而不是狗 | 猫 | 狗
犬の代わりに猫 | 猫 | 犬
帽子なしで | | 帽子
車を消して | | 車
강아지 대신 고양이 | 고양이 | 강아지
कुत्ते के बिना | | कुत्ते
कुत्ते की जगह बिल्ली | बिल्ली | कुत्ते
köpek yerine kedi | kedi | köpek
"""


@pytest.mark.parametrize("row", EDITS.strip().splitlines())
def test_an_edit_is_split_into_what_it_wants_and_what_it_takes_away(row):
    edit, wanted, unwanted = (cell.strip() for cell in row.split("|"))
    assert parse(edit, has_source=True) == (wanted, unwanted)


@pytest.mark.parametrize(
    "text",
    [
        "remove a flat tyre",
        "a man tries to take out the rubbish",
        "a boy tries not to laugh",
        "make it rain",
        "a remote control on a snowy piano",
        "un passant",
        "a basin and a singer",
    ],
)
def test_without_a_source_verbs_describe_what_happens(text):
    assert parse(text, has_source=False) == (text, "")


def test_a_text_alone_can_still_leave_something_out():
    assert parse("A beach without people", has_source=False) == ("a beach", "people")


@pytest.mark.parametrize("filler", [". ", "ﷺ", "雪", "a red van "])
def test_only_the_ends_of_a_long_text_are_parsed(filler):
    wanted, unwanted = parse(f"a beach {filler * 4000}, without people", has_source=True)
    assert wanted.startswith("a beach") and len(wanted) <= 1002 and unwanted == "people"


async def test_texts_are_encoded_once_off_the_event_loop_and_are_not_kept():
    threads = []
    reader = RequestReader(lambda text: threads.append(threading.current_thread()), ModelThreads("test"))
    for text in ("a dog " * 600, "a dog " * 600, "a dog " * 600 + "\ud800"):
        await reader.read(text, has_source=False)
    assert len(threads) == 2 and threading.current_thread() not in threads
    assert max(map(len, reader._recent._ready)) < 50


@given(st.lists(st.sampled_from([*EDITS.split(), "", "\n"]), min_size=1, max_size=8).map(" ".join), st.booleans())
def test_any_text_leaves_something_to_search_for(text, has_source):
    assert any(parse(text, has_source=has_source)) == bool(text.strip())
