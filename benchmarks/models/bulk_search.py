"""The CPU time of a query in `search_many`, beside a Python loop over `search`, with the cpu profile's real weights.

python -m benchmarks.models.bulk_search DATA_DIR TEXTS [--gallery NAME] [--baseline CHECKOUT]
"""

import argparse
import json
import statistics
import time
from pathlib import Path
from typing import Any

from benchmarks.support.figures import Figures
from benchmarks.support.released import TODAY, Code
from cascade.models.cpu.towers import QuantisedTowers
from cascade.models.siglip.checkpoint import MEASURED_WEIGHTS, locate
from cascade.settings import Settings
from cascade.tables.reading import read_table

_ROUNDS, _QUERIES, _WARMING = 3, 64, 8
_COLUMNS = ("edit", "text", "sentence")
# Each run has a process of its own, so that no text is answered from another run's cache.
_SCRIPT = f"""
import covrage, json, sys, time
data, gallery, method, texts = *sys.argv[1:4], json.loads(sys.argv[4])
with covrage.open(data) as library:
    def run(texts):
        if method == "search_many":
            return library.search_many(texts, gallery=gallery)
        return [library.search(text, gallery=gallery) for text in texts]
    run(texts[:{_WARMING}])
    cpu, wall = time.process_time(), time.perf_counter()
    results = run(texts[{_WARMING}:])
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
hits = [[(hit.id, hit.similarity, hit.relevance) for hit in result.results] for result in results]
print(json.dumps(dict(cpu=cpu / len(hits), wall=wall / len(hits), hits=hits)))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a data folder with a cpu gallery")
    parser.add_argument("texts", type=Path, help=f"a table with {_ROUNDS * (_QUERIES + _WARMING)} texts or more")
    parser.add_argument("--gallery", default="default")
    parser.add_argument("--baseline", type=Path, help="a checkout whose loop is the baseline; by default, this one")
    given, figures = parser.parse_args(), Figures()
    texts = list(dict.fromkeys(row.text(*_COLUMNS) for row in read_table(given.texts, _COLUMNS)))
    ways = {"baseline": (Code(given.baseline.absolute()), "search")} if given.baseline else {}
    ways |= {"loop": (TODAY, "search"), "search_many": (TODAY, "search_many")}
    towers = QuantisedTowers(locate(Settings().siglip.model), MEASURED_WEIGHTS)
    towers.encode_text("")

    runs, tower = {name: list[dict[str, Any]]() for name in ways}, []
    for number in range(_ROUNDS):
        some = texts[number::_ROUNDS][: _WARMING + _QUERIES]
        for name, (code, method) in ways.items():
            output = code.run("-c", _SCRIPT, given.data.absolute(), given.gallery, method, json.dumps(some))
            runs[name].append(json.loads(output))
        started = time.thread_time()
        for text in some[:_WARMING]:
            towers.encode_text(text)
        tower.append((time.thread_time() - started) / _WARMING)

    cpu = {name: statistics.median(run["cpu"] for run in runs[name]) for name in ways}
    for name in ways:
        figures.add(f"CPU time a query, {name}", 1000 * cpu[name], "ms")
        figures.add(f"wall time a query, {name}", 1000 * statistics.median(run["wall"] for run in runs[name]), "ms")
    figures.add("CPU time of the text tower alone", 1000 * statistics.median(tower), "ms")
    baseline = next(iter(ways))
    figures.add(f"search_many, over the {baseline}", cpu["search_many"] / cpu[baseline], at_most=1 / 3)
    single, many = ([hits for run in runs[name] for hits in run["hits"]] for name in ("loop", "search_many"))
    differing = sum(ours != theirs for ours, theirs in zip(single, many, strict=True))
    figures.add("queries whose hits or scores differ from the loop's", differing, ceiling=0)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()
