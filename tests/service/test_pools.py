import asyncio
import math

from hypothesis import given
from hypothesis import strategies as st

from serve.calls.lookahead import IdleLookahead
from serve.calls.pools import Pool


def pool_of(count):
    pool = Pool()
    pool.update([f"replica-{number}" for number in range(count)])
    return pool


def home(pool, key):
    (replica,) = pool.spread([key])
    return replica


@given(st.lists(st.text(), min_size=1, max_size=30), st.integers(1, 8))
def test_each_key_goes_to_one_replica_and_none_gets_more_than_its_share(keys, count):
    parts = pool_of(count).spread(keys).values()
    assert sorted(place for part in parts for place in part) == list(range(len(keys)))
    assert max(map(len, parts)) == math.ceil(len(keys) / count)


def test_a_new_replica_takes_only_its_share_of_the_keys():
    keys = [f"clip-{number}" for number in range(1000)]
    moved = [key for key in keys if home(pool_of(4), key) != home(pool_of(5), key)]
    assert 150 < len(moved) < 250
    assert {home(pool_of(5), key) for key in moved} == {"replica-4"}


async def test_a_busy_replica_loses_its_key_only_while_it_is_busy():
    pool = pool_of(2)
    favourite = home(pool, "clip")
    call = pool.start(favourite, 10, asyncio.Event().wait())
    assert home(pool, "clip") != favourite
    call.cancel()
    await asyncio.wait([call])
    assert (home(pool, "clip"), pool.backlog) == (favourite, 0)


async def test_lookahead_needs_idle_replicas_and_a_pass_that_has_expanded():
    rerankers, generators = pool_of(4), pool_of(2)
    lookahead = IdleLookahead(rerankers, generators, page_size=5, generations=16)
    assert (lookahead.pages(0), lookahead.pages(1), lookahead.verdicts()) == (0, 4, 8)
    calls = [rerankers.start("replica-0", 20, asyncio.sleep(0)), generators.start("replica-0", 8, asyncio.sleep(0))]
    assert (lookahead.pages(1), lookahead.verdicts()) == (0, 0)
    await asyncio.gather(*calls)
    alone = IdleLookahead(pool_of(1), pool_of(0), page_size=5, generations=16)
    assert (alone.pages(1), alone.verdicts()) == (1, 0)
