import subprocess
import sys

import numpy as np

from cascade.gallery.searching.sources import StoredClip
from cascade.policy import Policy
from cascade.roles import Candidate, Models
from cascade.search.method import search
from cascade.search.steps import ResolvedQuery
from loadtests.scripts import TARGETS, clip_vector
from loadtests.simulated import SimulatedModel
from tests.support.components import ROOT


def loadtests(*arguments, env=None):
    command = [sys.executable, "-m", "loadtests", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)


class Gallery:
    vectors = np.stack([clip_vector(clip) for clip in TARGETS])

    async def nearest(self, vector, count):
        found = sorted(zip((self.vectors @ vector).tolist(), TARGETS, strict=True), reverse=True)
        return [Candidate(clip, clip, clip, similarity) for similarity, clip in found[:count]]


async def trace_of(query):
    model = SimulatedModel()
    job = ResolvedQuery(StoredClip("source", "source"), query.edit("run"), Policy(), "paper")
    return (await search(job, Gallery(), Models(model, model, model, model))).trace
