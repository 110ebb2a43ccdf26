import asyncio
import csv
import shutil
from collections import Counter
from html.parser import HTMLParser

import numpy as np
import pytest

from cascade.engine import Engine
from cascade.errors import CovrageError, ModelError, OtherSettingsError, TransientModelError
from cascade.evaluation.inputs.plan import make_plan, plan_on_gallery
from cascade.evaluation.metrics import target_ranks
from cascade.evaluation.reports import display
from cascade.evaluation.reports.report import write_queries, write_report
from cascade.evaluation.reports.summary import summarise
from cascade.evaluation.running.exact import ExactGallery, ExactIndex
from cascade.evaluation.running.runner import Options, evaluate
from cascade.evaluation.tuning.choosing import Goal, tune
from cascade.evaluation.tuning.replay import Record, read_records, replay, write_records
from cascade.format.frame_loader import frame_loader
from cascade.policy import Policy
from cascade.roles import Candidate, Embedding
from cascade.settings import Settings
from tests.support.roles import ColourModels
from tests.support.videos import unlike_any_other

FRAMES = {stage: {"size": 32, "budget": 2} for stage in ("embed", "rerank", "describe", "verify")}
GATES = {"page_size": 2, "cluster_margin": 0.9, "verify_floor": 0.0}
ASKED = {"embed_query", "score", "describe", "verify"}


class Bench:
    """Runs with models whose store is empty, as on another machine."""

    def __init__(self, videos, data):
        self.videos, self.data = videos, data
        self.new_models()

    def new_models(self, name="colours"):
        self.models = ColourModels(frame_loader(Settings(data_dir=self.data / "elsewhere")), name)
        self.model = self.models.model

    def settings(self, **given):
        return Settings(**{"data_dir": self.data, "profile": "paper", "frames": FRAMES, "gates": GATES, **given})

    async def run(self, *, queries=None, limit=None, whole_folder=False, exhaustive=False, fresh=False, **given):
        settings = self.settings(**given)
        plan = await make_plan(queries or self.videos / "queries.csv", str(self.videos), settings, limit, whole_folder)
        self.model.calls.clear()
        return await evaluate(plan, settings, Options(4, exhaustive, fresh), self.models)


@pytest.fixture(scope="module")
async def indexed(colours, tmp_path_factory):
    data = tmp_path_factory.mktemp("indexed")
    await Bench(colours, data).run(whole_folder=True)
    (data / "evaluation" / "answers.sqlite").unlink()
    return data


@pytest.fixture
def bench(colours, indexed, tmp_path):
    return Bench(colours, shutil.copytree(indexed, tmp_path / "data"))


def answers(evaluation):
    return [(outcome.record, outcome.ranks, outcome.trace.calls) for outcome in evaluation.outcomes]


async def test_a_reranker_that_gives_one_score_gains_nothing_and_is_named(bench):
    async def one_score(text, source, candidates):
        return [0.5] * len(candidates)

    bench.model.score = one_score
    summary = summarise(await bench.run(gates={"rerank": "always", "verify": "off"}))
    assert summary["stages"]["final"] == summary["stages"]["embedding"]
    assert summary["stages"]["final"]["R@1"] < summary["ties"]["by_the_papers_rule"]["R@1"] == 100
    said = " ".join(display.warnings(summary))
    assert f"same score, which says nothing: {summary['queries']}." in said and "R@1 100.00" in said


async def test_an_embedder_that_gives_one_similarity_is_named(bench):
    async def one_vector(clip):
        return Embedding(np.eye(8, dtype=np.float32)[0])

    bench.new_models("blind")
    bench.model.embed_clip = one_vector
    summary = summarise(await bench.run(policy="fast"))
    assert f"as near as the target: {summary['queries']}." in " ".join(display.warnings(summary))


async def test_the_gallery_is_the_targets_and_the_source_is_masked_unless_it_is_one(bench):
    evaluation = await bench.run()
    seen = [{clip.removesuffix(".mp4") for clip in o.record.similarities} for o in evaluation.outcomes]
    targets = {"blue", "green", "red", "orange", "yellow", "purple"}
    assert (seen[0], seen[3], seen[4]) == (targets - {"red"}, targets, targets)
    assert [outcome.ranks["final"] == 1 for outcome in evaluation.outcomes][:6] == [True] * 4 + [False, True]
    assert (await bench.run(limit=2)).gallery == 2
    assert (await bench.run(whole_folder=True)).gallery == 8
    assert set(bench.model.calls) <= ASKED and not (bench.data / "store" / "galleries").exists()


async def test_records_replay_to_the_same_routes_and_ranks(bench, tmp_path):
    evaluation = await bench.run(whole_folder=True)
    write_records(tmp_path / "records.jsonl", (outcome.record for outcome in evaluation.outcomes))
    for record, outcome in zip(read_records(tmp_path / "records.jsonl"), evaluation.outcomes, strict=True):
        replayed, varying = await replay(record, evaluation.setup.policy), {"seconds", "breakdown", "profile"}
        assert replayed.result.trace.model_dump(exclude=varying) == outcome.trace.model_dump(exclude=varying)
        assert target_ranks(replayed.result, record.ranked, record.targets) == outcome.ranks
        assert not replayed.unrecorded
    routing = summarise(evaluation)["routing"]
    assert all(0 < routing[route] < 100 for route in ("bypassed", "expanded", "described", "verified")), routing


@pytest.mark.parametrize(
    "given", [{}, {"policy": "grounded"}, {"policy": "fast"}, {"gates": {**GATES, "embed_description": True}}]
)
async def test_exhaustive_records_cover_every_threshold_and_change_no_figure(bench, given):
    plain, exhaustive = await bench.run(**given), await bench.run(**given, exhaustive=True)
    assert [summarise(plain)[part] for part in ("stages", "calls", "routing")] == [
        summarise(exhaustive)[part] for part in ("stages", "calls", "routing")
    ]
    for evaluation, gaps in ((plain, True), (exhaustive, False)):
        found = await tune([outcome.record for outcome in evaluation.outcomes], evaluation.setup.policy, Goal())
        assert (found.unrecorded_policies > 0, found.unusable) == (gaps, 0)


async def test_a_record_is_short_and_still_gives_a_deep_rank():
    angles = np.linspace(0.1, 3, 2500)
    vectors = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    gallery = ExactGallery([Candidate(str(number), str(number), "", 0) for number in range(2500)], vectors)
    for target, kept in ((3, 200), (900, 900)):
        index = ExactIndex(gallery, "0", [str(target), "2400"])
        await index.nearest(np.array([1, 0], np.float32), 50)
        record = Record(id="q", source="0", similarities=index.similarities(200), targets=[str(target), "2400"])
        ranks = target_ranks((await replay(record, Policy())).result, record.ranked, record.targets)
        assert (len(record.similarities), ranks["final"]) == (kept, target)


async def test_an_interrupted_run_resumes_without_repeating_a_call(bench):
    answered, enough = Counter(), asyncio.Event()

    def noting(method):
        async def call(*question):
            if answered.total() >= 12 and not enough.is_set():
                enough.set()
                await asyncio.Event().wait()
            answer = await method(*question)
            answered[repr((method.__name__, question))] += 1
            return answer

        return call

    for name in ASKED:
        setattr(bench.model, name, noting(getattr(bench.model, name)))
    running = asyncio.create_task(bench.run())
    await asyncio.wait([running, asyncio.create_task(enough.wait())], return_when=asyncio.FIRST_COMPLETED)
    assert running.cancel()
    await asyncio.wait([running])
    before = set(answered)
    answered.clear()

    resumed = await bench.run()
    assert len(before) >= 12 and answered and before.isdisjoint(answered)
    again = await bench.run()
    assert bench.model.calls == [] and answers(again) == answers(resumed)
    assert summarise(again)["seconds"]["rerank"] == summarise(resumed)["seconds"]["rerank"] > 0
    anew = await bench.run(fresh=True)
    assert anew.asked > 12 and answers(anew) == answers(again)


async def test_answers_are_not_reused_under_other_prompts_models_or_frames(bench, tmp_path):
    first, prompt = await bench.run(limit=2, gates={"rerank": "always"}), tmp_path / "prompt.txt"
    assert "No prompt was replaced" in " ".join(summarise(first)["differences"])

    async def asked(**given):
        await bench.run(limit=2, whole_folder=True, gates={"rerank": "always", "verify": "always"}, **given)
        return set(bench.model.calls)

    await asked()
    assert await asked() == await asked(qwen={"reranker": {"memory_share": 0.5}}) == set()
    assert await asked(qwen={"reranker": {"model": "another"}}) == ASKED
    assert await asked(frames={**FRAMES, "verify": {**FRAMES["verify"], "timestamps": False}}) == {"verify"}
    for text in ("Answer yes or no.", "Answer no or yes."):
        prompt.write_text(text)
        assert await asked(qwen={"prompts": {"verify": prompt}}) == ASKED
    assert summarise(await bench.run(qwen={"prompts": {"verify": prompt}}))["prompts_from_files"] == ["verify"]
    bench.new_models("retrained")
    assert await asked() == {*ASKED, "embed_clip", "probe"}


async def test_failures_are_recorded_reported_and_asked_again(bench):
    bench.model.failing = {"score": TransientModelError("down"), "describe": TransientModelError("down")}
    failed = await bench.run(limit=3, gates={"rerank": "always"})
    record = failed.outcomes[0].record
    assert (set(record.edit_scores.values()), record.descriptions) == ({None}, [None])
    assert "the rerank stage failed: 3" in " ".join(display.warnings(summarise(failed)))

    bench.model.failing = {"embed_query": ModelError("down")}
    mended = await bench.run(limit=4, gates={"rerank": "always"})
    assert mended.model_failed and list(mended.unscored) == ["4"] and summarise(mended)["degraded"] == {}


@pytest.mark.parametrize(("unclear", "verdict", "calls"), [(3, "yes", 4), (99, "unclear", 11)])
async def test_an_unresolved_generation_is_retried_up_to_ten_times(bench, unclear, verdict, calls):
    asked = Counter()

    async def verify(source, edit, candidate):
        asked[candidate.clip] += 1
        return "yes" if asked[candidate.clip] > unclear else "perhaps"

    bench.model.verify = verify
    for _ in range(2):
        evaluation = await bench.run(limit=1, whole_folder=True, gates={"rerank": "always", "verify": "always"})
        assert (evaluation.outcomes[0].leaders[0].verdict, asked["blue.mp4"]) == (verdict, calls)


async def test_missing_and_broken_videos_are_counted_and_a_users_gallery_is_only_read(colours, tmp_path):
    bench = Bench(shutil.copytree(colours, tmp_path / "videos"), tmp_path / "data")
    users = ColourModels(frame_loader(bench.settings()))
    async with Engine.open(bench.settings(splitting={"method": "windows"}), users) as engine:
        for name in ("red.mp4", "blue.mp4", "green.mp4", "white.mp4"):
            await engine.add(bench.videos / name, name)
        stored = {file: file.stat().st_mtime_ns for file in (bench.data / "store" / "galleries").rglob("*")}
        (bench.videos / "purple.mp4").unlink()
        (bench.videos / "orange.mp4").write_text("not a video")
        unlike_any_other(bench.videos / "black.mp4", tmp_path).replace(bench.videos / "white.mp4")
        evaluation = await bench.run()
        assert stored == {file: file.stat().st_mtime_ns for file in (bench.data / "store" / "galleries").rglob("*")}

    # Red and blue are borrowed. Green was split there, and white has changed since.
    assert bench.model.calls.count("embed_clip") == len(["green", "white", "yellow", "black"])
    summary = summarise(evaluation)
    assert (summary["queries"], summary["annotated"], summary["missing_videos"], summary["gallery"]) == (5, 7, 1, 4)
    assert summary["stages"]["final"]["coverage"] == pytest.approx(500 / 7)
    assert (list(summary["unusable_videos"]), list(summary["unscored_queries"])) == (
        ["orange.mp4", "purple.mp4"],
        ["6", "7"],
    )
    assert "1 missing and 1 unreadable" in display.warnings(summary)[0]


async def test_an_existing_gallery_is_measured_as_it_was_split_and_a_clip_counts_for_its_video(colours, tmp_path):
    bench = Bench(colours, tmp_path / "data")
    settings = bench.settings(splitting={"method": "windows"})
    async with Engine.open(settings, ColourModels(frame_loader(settings))) as engine:
        for name in ("red", "blue", "green"):
            await engine.add(colours / f"{name}.mp4", f"all/{name}.mp4", gallery="mine")
        assert len((await engine.video("all/green.mp4", gallery="mine")).clips) > 2
    rows = ["source,edit,target", ",green,green", "green,make it red,red", ",green or blue,red", ",white,white"]
    (queries := tmp_path / "queries.csv").write_text("\n".join(rows))
    evaluation = await evaluate(await plan_on_gallery(queries, "mine", settings), settings, Options(), bench.models)

    assert set(bench.model.calls) <= ASKED
    assert [outcome.ranks["final"] for outcome in evaluation.outcomes] == [1, 1, 3]
    assert list(evaluation.outcomes[1].record.similarities) == ["all/red.mp4", "all/blue.mp4"]
    assert evaluation.unscored == {"4": "its target white: not in the gallery"}
    summary = summarise(evaluation)
    assert (summary["gallery"], summary["text_queries"]) == (3, 2)
    write_report(tmp_path / "report.html", evaluation, summary)
    assert "by text alone, with no source: 2" in Page((tmp_path / "report.html").read_text("utf-8")).text

    bench.new_models("retrained")
    with pytest.raises(OtherSettingsError):
        await evaluate(evaluation.plan, settings, Options(), bench.models)


async def test_a_folder_without_the_videos_is_refused_before_any_model_call(bench, tmp_path):
    (tmp_path / "other.csv").write_text("source,edit,target\na,b,c\n")
    with pytest.raises(CovrageError, match="query 1 lacks its source a: not in the folder"):
        await bench.run(queries=tmp_path / "other.csv")
    assert bench.model.calls == []


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = Counter(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


async def test_the_report_stands_alone_and_text_stays_text(bench, tmp_path):
    queries = tmp_path / "webvid.csv"
    queries.write_text(
        (bench.videos / "queries.csv").read_text().replace("source,edit,target", "pth1,edit,pth2") + "a,b,c"
    )
    evaluation = await bench.run(queries=queries)
    write_report(tmp_path / "report.html", evaluation, summarise(evaluation))
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert page.tags["article"] == len(evaluation.failures) > 0 and not page.tags["script"]
    assert len(page.links) == 2 + 5 * len(evaluation.failures)
    assert all(link.startswith("data:image/") for link in page.links)
    assert all(
        words in page.text for words in ("<script>alert(1)</script>", "54.58", "its source a: not in the folder")
    )

    write_queries(tmp_path / "queries.csv", evaluation)
    with (tmp_path / "queries.csv").open(encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    assert rows[4]["edit"].startswith("'=1+1") and rows[4]["final_rank"] == str(evaluation.outcomes[4].ranks["final"])
    assert rows[7]["note"].startswith("not scored")
