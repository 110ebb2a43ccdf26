"""Made-up exhaustive records, in which each stage helps a little. `python -m tests.support.records COUNT FILE`."""

import random
import sys
from pathlib import Path

from cascade.evaluation.tuning.replay import Record, write_records


def made_up_records(count, clips=200, seed=0, failures=0.002):
    chance = random.Random(seed)
    return [_record(number, clips, chance, failures) for number in range(count)]


def _record(number, clips, chance, failures):
    names = [f"clip{place}" for place in range(clips)]
    similarities = sorted((chance.gauss(0.3, 0.08) for _ in names), reverse=True)
    place = min(int(chance.paretovariate(0.6)) - 1, clips - 1)
    similarities[0] += chance.expovariate(8) if place == 0 else 0

    def unless_failed(answer):
        return None if chance.random() < failures else answer

    def scores(right):
        wrong = {name: chance.betavariate(1.2, 4 + rank / 5) for rank, name in enumerate(names[:50])}
        wrong |= {names[place]: chance.betavariate(*right)} if place < 50 else {}
        return {name: unless_failed(score) for name, score in wrong.items()}

    return Record(
        id=str(number),
        source=f"source{number}",
        edit=" ".join(["word"] * chance.randint(2, 24)),
        targets=[names[place]],
        similarities=dict(zip(names, similarities, strict=True)),
        edit_scores=scores((3, 2)),
        description_scores=scores((5, 2)),
        descriptions=[unless_failed("A description."), "A description."],
        verdicts={
            name: unless_failed("yes" if chance.random() < (0.8 if name == names[place] else 0.1) else "no")
            for name in names[:50]
        },
    )


if __name__ == "__main__":
    write_records(Path(sys.argv[2]), made_up_records(int(sys.argv[1])))
