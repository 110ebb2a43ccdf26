"""`covrage search --out`: runs one query or a table of them, and writes a row for each hit."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import aclosing, contextmanager
from itertools import chain
from pathlib import Path

import typer

from cascade.common.escaping import escaped
from cascade.errors import CovrageError, InputError
from cascade.results import Hit, SearchResult
from cascade.settings import Settings
from cascade.tables.writing import AddRow, check_format, table_writer
from covrage.batch import Search
from covrage.interface import Interface
from serve.cli.backend import open_backend
from serve.cli.bulk.queries import QueryRow, read_queries
from serve.cli.common import err, out, output_file, print_json, print_warnings, printable, progress

_HIT_COLUMNS = {
    "rank": int,
    "id": str,
    "video": str,
    "start": float,
    "end": float,
    "similarity": float,
    "relevance": float,
    "verdict": str,
    "said": str,
    "copies": list,
    "metadata": dict,
}
# The results of this many queries are in memory at once, or of fewer if they have this many hits.
_QUERIES_AT_ONCE, _HITS_AT_ONCE = 500, 20_000
_LOG_SECONDS = 10


def search_to_table(
    settings: Settings, gallery: str, given: Search, table: Path | None, file: Path, every_match: bool, as_json: bool
) -> None:
    """`given` is what the options ask for: the only query, or what the table's rows leave unsaid."""
    check_format(file)
    output_file(file, table or Path(), settings)
    queries = read_queries(table, given) if table else [QueryRow(1, given)]
    run = asyncio.run(_run(settings, gallery, queries, file, every_match))
    if as_json:
        print_json({"out": str(file), "queries": len(queries), "hits": run.hits, "failed": run.failed})
    else:
        counts = {"Queries": len(queries), "hits": run.hits, "without a hit": run.empty, "failed": len(run.failed)}
        summary = ", ".join(f"{name}: {count:,}" for name, count in counts.items() if count or name == "hits")
        out.print(printable(f"Wrote {file}. {summary}."))
    if run.failed:
        raise typer.Exit(1)


async def _run(settings: Settings, gallery: str, queries: list[QueryRow], file: Path, every_match: bool) -> "_Run":
    columns = {"query": type(queries[0].name), **_HIT_COLUMNS, "weak": bool, "edit": str, "source": str}
    async with open_backend(settings) as backend:
        await backend.gallery(gallery)
        with table_writer(file, columns) as add, _progress(len(queries)) as show:
            run = _Run(backend, gallery, add, show)
            await (run.matches if every_match else run.searches)(queries)
            if len(run.failed) == len(queries):
                raise InputError(f"every query failed, so {file} was not written")
    for warning, count in run.warnings.items():
        print_warnings([f"{warning} ({count:,} queries)" if count > 1 else warning])
    return run


class _Run:
    def __init__(self, backend: Interface, gallery: str, add: AddRow, show: Callable[[int], None]) -> None:
        self._backend, self._gallery, self._add, self._show = backend, gallery, add, show
        self.hits = self.empty = 0
        self.failed: list[dict[str, object]] = []
        self.warnings = Counter[str]()

    async def searches(self, queries: list[QueryRow]) -> None:
        done = 0
        for batch in _batches(queries):
            asked = [
                {**dict(search.query), "video": search.video, "video_url": search.video_url}
                for query in batch
                if isinstance(search := query.search, Search)
            ]

            def show(count: int, before: int = done) -> None:
                self._show(before + count)

            outcomes = iter(await self._backend.search_many(asked, gallery=self._gallery, on_progress=show))
            for query in batch:
                outcome = next(outcomes) if isinstance(query.search, Search) else query.search
                if isinstance(outcome, SearchResult):
                    self._keep(query, outcome)
                else:
                    self._fail(query, outcome)
            done += len(batch)
            self._show(done)

    async def matches(self, queries: list[QueryRow]) -> None:
        for done, query in enumerate(queries, 1):
            before = self.hits
            try:
                if isinstance(search := query.search, InputError):
                    raise search
                hits = self._backend.matches(
                    search.query, search.video, gallery=self._gallery, video_url=search.video_url
                )
                async with aclosing(hits):
                    async for hit in hits:
                        self._write(query, hit, None)
                self.empty += self.hits == before
            except CovrageError as error:
                # Rows cannot be taken back, and some of a query's matches would pass for all of them.
                if self.hits > before:
                    raise
                self._fail(query, error)
            self._show(done)

    def _keep(self, query: QueryRow, result: SearchResult) -> None:
        degraded = (f"degraded at {it.stage}: {it.detail}" for it in result.trace.degraded)
        self.warnings.update(chain(result.warnings, degraded))
        self.empty += not result.results
        for hit in result.results:
            self._write(query, hit, result.weak)

    def _write(self, query: QueryRow, hit: Hit, weak: bool | None) -> None:
        search = query.search
        assert isinstance(search, Search)
        source = escaped(str(search.video)) if search.video else search.video_url or search.query.video_id
        self._add([query.name, *(getattr(hit, name) for name in _HIT_COLUMNS), weak, search.query.edit, source])
        self.hits += 1

    def _fail(self, query: QueryRow, error: CovrageError) -> None:
        if not query.place:
            raise error
        self.failed.append({"query": query.name, "place": query.place, "error": str(error)})
        err.print(printable(f"Failed: query {query.name} ({query.place}): {error}"))


def _batches(queries: Sequence[QueryRow]) -> Iterator[list[QueryRow]]:
    batch, hits = list[QueryRow](), 0
    for query in queries:
        batch.append(query)
        hits += query.search.query.top if isinstance(query.search, Search) else 0
        if len(batch) >= _QUERIES_AT_ONCE or hits >= _HITS_AT_ONCE:
            yield batch
            batch, hits = [], 0
    if batch:
        yield batch


@contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that shows how many queries are done: as a bar in a terminal, and otherwise now and then."""
    if err.is_terminal:
        with progress() as bar:
            task = bar.add_task("Searching", total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    logged = time.monotonic()

    def log(done: int) -> None:
        nonlocal logged
        if time.monotonic() - logged > _LOG_SECONDS:
            logged = time.monotonic()
            err.print(f"Searching {done}/{total}")

    yield log
