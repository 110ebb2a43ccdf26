"""Milvus's answers against a plain reading of the filter language."""

import asyncio
import operator
import re
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cascade.errors import InputError, LimitError
from cascade.format.metadata import facets, ordinal
from cascade.milvus.filters import compile_filter
from tests.gallery.helpers import found

NAME = "filtered"
KEYS = ["a", "b", "a.b", 'q"] or ["\\', "東", "number", ""]
TEXTS = ["", "1", "a", "A", "ab", "é", "é", '"', "\\", "%", "x\ny\0", "東京", "🎬", "2024-01-31", "true"]
NUMBERS = [0, -0.0, 1, 1.0, -1, 2, 0.5, -1e-7, 1e300, 2**53, 2**53 + 1, -(2**63)]
SCALARS = [*TEXTS, *NUMBERS, True, False, None]
METADATA = [
    {},
    {"a": [], "b": {}},
    {"a": {"b": 1}, "b": [1, "a", None, [2]]},
    {"a": [{"b": 0.5}, {"b": 2}], "東": TEXTS},
    {"a.b": "a", "number": NUMBERS, "": True},
    {"a": "a" * 16_376},
    {f"k{number}": number for number in range(800)},
    {"a": list(range(3400))},
    *({"a": value, KEYS[place % len(KEYS)]: SCALARS[place * 7 % len(SCALARS)]} for place, value in enumerate(SCALARS)),
]
RANGES = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def values_at(value, path, here=None):
    if here == path:
        yield value
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from values_at(inner, path, key if here is None else f"{here}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from values_at(inner, path, here)


def kind(value):
    return float if type(value) is int else type(value)


def holds(values, name, operand):
    if name in RANGES or name == "$eq":
        compare = RANGES.get(name, operator.eq)
        return any(kind(value) is kind(operand) and compare(value, operand) for value in values)
    if name in ("$in", "$all"):
        return (any if name == "$in" else all)(holds(values, "$eq", one) for one in operand)
    if name == "$exists":
        return bool(values) == operand
    if name == "$not":
        return not all(holds(values, *test) for test in operand.items())
    return not holds(values, {"$ne": "$eq", "$nin": "$in"}[name], operand)


def matches(metadata, conditions):
    def one(key, wanted):
        if key in ("$and", "$or"):
            return (all if key == "$and" else any)(matches(metadata, part) for part in wanted)
        if key == "$not":
            return not matches(metadata, wanted)
        tests = wanted if isinstance(wanted, dict) else {"$eq": wanted}
        return all(holds(list(values_at(metadata, key)), *test) for test in tests.items())

    return all(one(*condition) for condition in conditions.items())


scalars = st.sampled_from(SCALARS)
operators = st.one_of(
    st.dictionaries(st.sampled_from(["$eq", "$ne"]), scalars, min_size=1),
    st.dictionaries(st.sampled_from(["$in", "$nin", "$all"]), st.lists(scalars, max_size=4), min_size=1, max_size=1),
    st.dictionaries(st.sampled_from(list(RANGES)), st.sampled_from(TEXTS + NUMBERS), min_size=1, max_size=2),
    st.fixed_dictionaries({"$exists": st.booleans()}),
)
tests = scalars | operators | st.fixed_dictionaries({"$not": operators})
filters = st.recursive(
    st.dictionaries(st.sampled_from(["a", "a", *KEYS, "absent"]), tests, min_size=1, max_size=2),
    lambda inner: (
        st.dictionaries(st.sampled_from(["$and", "$or"]), st.lists(inner, max_size=3), min_size=1, max_size=1)
        | st.fixed_dictionaries({"$not": inner})
    ),
    max_leaves=4,
)


@pytest.fixture(scope="module")
async def engine(site, clips):
    engine = site.engine(limits={"filter_depth": 32})
    adds = [engine.add(clips("red"), f"{n:02}", gallery=NAME, metadata=values) for n, values in enumerate(METADATA)]
    await adds[0]
    await asyncio.gather(*adds[1:])
    return engine


async def test_milvus_agrees_with_the_reference(site, engine):
    examples = [{"a": {"$in": list(range(998))}}, {"k799": {"$gte": 799}}, {"a": {"$gt": "a" * 127}}]
    examples += [{"a": {name: "2024-01-31 10:00"}} for name in ("$gte", "$lt", "$ne")]
    # Long lists are compiled in another way.
    lists = [SCALARS, SCALARS[::2], SCALARS[1::2], NUMBERS[2:], [*TEXTS[2:], "a" * 16_376], [*range(3399, 3410)]]
    examples += [{key: {name: values}} for key in ("a", "東") for name in ("$in", "$nin") for values in lists]
    settings(max_examples=150)(given(filters)(lambda conditions: examples.append(conditions)))()
    sizes = set()
    for place, conditions in enumerate(examples):
        if place == 40:
            # Rows are filtered by other code once they are flushed.
            generation = await engine._deps.record_store.current(NAME)
            await site.gallery_service._open.sync(generation).collection.flush()
        expected = [f"{n:02}" for n, metadata in enumerate(METADATA) if matches(metadata, conditions)]
        assert await found(engine, NAME, filter=conditions) == expected, conditions
        sizes.add(len(expected))
    assert len(sizes) > 10


async def test_nested_keys_can_be_written_either_way(engine):
    assert await found(engine, NAME, filter={"a": {"b": {"$gte": 1}}}) == await found(
        engine, NAME, filter={"a.b": {"$gte": 1}}
    )
    assert await found(engine, NAME, filter={"a": {"b": 2}}) == ["03"]
    assert (await engine.video("04", gallery=NAME)).metadata == METADATA[4]


numbers = st.integers(-(2**64) + 1, 2**64 - 1) | st.floats(allow_nan=False, allow_infinity=False)


@given(
    st.tuples(numbers, numbers)
    | st.tuples(st.text(max_size=20), st.text(max_size=20))
    | numbers.map(lambda n: (n, float(n)))
)
def test_ordinals_sort_as_their_values_do(pair):
    one, other = pair
    assert (ordinal(one) < ordinal(other), ordinal(one) == ordinal(other)) == (one < other, one == other)


words = st.sampled_from(["$and", "$or", "$not", "$in", "$gt", "$exists", "$ne", "$"]) | st.text()
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=3),
)


@given(st.dictionaries(words, anything, max_size=2))
def test_any_json_is_refused_or_leaves_no_text_in_the_expression(conditions):
    try:
        expression = compile_filter(conditions, 8)
    except InputError:
        return
    assert re.fullmatch(r'(\$meta\["F[A-Z2-7]{11}"\]|"[0-9a-f]+"|exists|and|or|not|number|[0 ()<>=])*', expression)


def nested(depth):
    return {"a": 1} if depth == 1 else {"$not": nested(depth - 1)}


def test_limits():
    assert compile_filter(nested(8), 8)
    for too_much in (nested(9), {"a": {"$in": list(range(1000))}}, {"a": {"$gt": "a" * 128}}):
        with pytest.raises(LimitError):
            compile_filter(too_much, 8)


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        ({"k" * 1_000_000: {"$in": list(range(990))}}, "has 1,000,000 characters, and the limit is 1,024"),
        ({"k" * 600: {"k" * 600: 1}}, "has 1,201 characters, and the limit is 1,024"),
        ({"$" * 1025: 1}, "the limit is 1,024"),
        ({"a": {"$" * 1025: 1}}, "the limit is 1,024"),
        ({"a": "v" * 65_001}, "has 65,001 characters, and the limit is 65,000"),
        ({"a": {"$nin": ["v" * 60_000] * 17}}, "more than 1,000,000 characters together"),
        ({f"k{number}": 1 for number in range(1000)}, "more than 1,000 values and objects"),
        ({"$or": [{}] * 1000}, "more than 1,000 values and objects"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_part_has_a_limit_that_the_refusal_names(conditions, cause):
    with pytest.raises(LimitError, match=cause) as refusal:
        compile_filter(conditions, 8)
    assert len(str(refusal.value)) < 200


def test_an_expression_does_not_grow_with_its_keys_and_values():
    longest = {"k" * 1024: {"$in": [f"{number:01000}" for number in range(990)]}}
    assert len(compile_filter(longest, 8)) < 50_000


def passes(conditions, metadata, built_in=None):
    """Runs the expression as Python. That Milvus reads such expressions in the same way is tested above."""
    code = re.sub(r'exists \$meta\[("\w+")\]', r"\1 in row", compile_filter(conditions, 8)).replace("$meta", "row")
    return eval(code, {"row": facets(metadata, built_in), "number": 0})


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ({"$folder": "trips"}, True),
        ({"$folder": "mine"}, False),
        ({"$folder": {"$nin": ["trips/2023"]}}, False),
        ({"$or": [{"$width": {"$gte": 3840}}, {"$not": {"$duration": {"$gt": 60}}}]}, True),
        ({"$height": {"$exists": True}}, False),
        *(({"$recorded": period}, True) for period in ("2023", "2023-12", "2023-12-31", "2023-12-31 18:05")),
        ({"$recorded": "2023-12-30"}, False),
        ({"$recorded": {"$gte": "2023", "$lte": "2023"}}, True),
    ],
)
def test_built_in_keys_are_apart_from_a_users(conditions, expected):
    built_in = {
        "$folder": ["trips", "trips/2023"],
        "$duration": 2.5,
        "$width": 1920,
        "$recorded": "2023-12-31T18:05:00",
    }
    assert passes(conditions, {"$folder": "mine", "$height": 1}, built_in) is expected


@pytest.mark.parametrize("mark", " T")
@pytest.mark.parametrize("name", RANGES)
def test_a_date_or_time_as_a_bound_stands_for_the_whole_of_it(name, mark):
    days, times = ("2023-11-30", "2023-12-30", "2023-12-31", "2024-01-01"), ("09:00:00", "18:05:30Z", "23:59:59")
    for bound in ("2023-12", "2023-12-31", "2023-12-31T18:05", "2023-12-31 18:05", "2023-12-31T18:05:30"):
        for day, time in product(days, times):
            expected = RANGES[name](f"{day}T{time}"[: len(bound)], bound.replace(" ", "T"))
            assert passes({"at": {name: bound}}, {"at": day + mark + time}) is expected, (bound, day, time)
    assert passes({"at": "2023-12-31 18:05"}, {"at": f"2023-12-31{mark}18:05"})


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        ({"$durtion": 1}, "did you mean '$duration'?"),
        ({"$duration": {"gte": 1}}, "did you mean '$gte'?"),
        ({"year": {"$gtee": 1}}, "did you mean '$gte'?"),
        ({"tags": {"in": ["a"]}}, "did you mean '$in'?"),
        ({"or": [{"a": 1}]}, "did you mean '$or'?"),
        ({"$width": "1920"}, "$width takes a number"),
        ({"$width": [1]}, "compares '$width' with a list"),
        ({"$recorded": {"$gte": "12/31/2023"}}, "$recorded takes a date such as"),
    ],
)
def test_a_slip_is_named(conditions, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        compile_filter(conditions, 8)
