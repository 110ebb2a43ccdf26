"""`helm test` must be able to fail. test_deploy.py runs it against the real service."""

import pytest

from cascade.errors import ModelError
from cascade.results import Degradation, Hit, SearchResult, Trace
from serve.smoke import WrongAnswerError, smoke


class Broken:
    """A client of a service that gives every search the same answer."""

    def __init__(self, ids, degraded=()):
        hits = [Hit(rank=1, id=name, video=name, start=0, end=2, similarity=1) for name in ids]
        self.answer = SearchResult(results=hits, trace=Trace(profile="lite", policy="paper", degraded=list(degraded)))
        self.galleries = set()

    def check(self):
        pass

    def add(self, path, video_id, gallery):
        self.galleries.add(gallery)

    def search(self, query, video, gallery):
        return self.answer

    def drop(self, gallery):
        self.galleries.remove(gallery)


@pytest.mark.parametrize(
    ("service", "error", "message"),
    [
        (Broken([]), WrongAnswerError, "should find green"),
        (Broken(["green", "red", "blue"]), WrongAnswerError, "should find green"),
        (Broken(["green", "blue"]), WrongAnswerError, "should find blue"),
        (
            Broken(["green", "blue"], [Degradation(stage="rerank", reason="failed", detail="down")]),
            ModelError,
            "rerank",
        ),
    ],
)
def test_a_wrong_or_degraded_answer_fails_and_cleans_up(service, error, message, tmp_path):
    with pytest.raises(error, match=message):
        smoke(service, tmp_path, wait=0)
    assert not service.galleries
