import numpy as np
import pytest
import yaml
from PIL import Image

from cascade.errors import InputError
from cascade.evaluation.reports import display
from cascade.evaluation.tuning.choosing import Goal, tune
from cascade.evaluation.tuning.replay import Setup, replay, write_records
from cascade.evaluation.tuning.sweep import judge, sweep
from cascade.evaluation.tuning.thresholds import grid_for
from cascade.policy import Policy
from cascade.settings import Settings
from serve.cli.common import load_settings
from tests.support.cli import covrage, covrage_json
from tests.support.records import made_up_records

RECORDS = made_up_records(40, clips=60)


def changed(records, **fields):
    return [type(record)(**{**record.model_dump(), **fields}) for record in records]


def coarse(record):
    """Rounds the record's values, so that they tie with each other and land on thresholds."""
    tables = {name: getattr(record, name) for name in ("similarities", "edit_scores", "description_scores")}
    rounded = {name: {clip: v and round(v * 20) / 20 for clip, v in table.items()} for name, table in tables.items()}
    return changed([record], **rounded)[0]


async def test_the_sweep_equals_replaying_every_policy():
    made = made_up_records(12, clips=60, failures=0.03) + made_up_records(2, clips=7) + made_up_records(1, clips=1)
    records = made + [coarse(record) for record in made]
    grid, chance = grid_for(Policy(), records), np.random.default_rng(0)
    for record in records:
        sums = await sweep(grid, [record], 1, np.ones(grid.shape, bool), lambda done, total: None)
        for cell in map(tuple, chance.integers(grid.shape, size=(100, len(grid.shape))).tolist()):
            result = (await replay(record, grid.policy(cell))).result
            assert (sums.hits[cell], sums.calls[cell]) == judge(record, result, 1), grid.policy(cell)


async def test_a_budget_and_a_floor_are_kept():
    cheap = await tune(RECORDS, Policy(), Goal(max_calls=8))
    assert cheap.chosen.tuned_on.calls <= 8 < cheap.baseline.tuned_on.calls
    assert cheap.chosen.tuned_on.recall == max(o.tuned_on.recall for o in cheap.frontier if o.tuned_on.calls <= 8)
    best = max(option.tuned_on.recall for option in cheap.frontier)
    assert (await tune(RECORDS, Policy(), Goal(min_recall=best))).chosen.tuned_on.recall == best
    with pytest.raises(InputError, match=r"no policy .* from 1\.00 calls"):
        await tune(RECORDS[:8], Policy(), Goal(max_calls=0.5))


async def test_held_out_targets_do_not_steer_the_choice():
    records = RECORDS[:10]
    before, unmoved = await tune(records, Policy(), Goal()), 0
    for place, record in enumerate(records):
        # A target that the embedding puts first becomes one that nothing finds, and the reverse.
        target = "clip59" if record.targets == ["clip0"] else "clip0"
        after = await tune(
            [*records[:place], *changed([record], targets=[target]), *records[place + 1 :]], Policy(), Goal()
        )
        if after.frontier[0].held_out != before.frontier[0].held_out:
            unmoved += 1
            assert [(o.policy, o.tuned_on) for o in after.frontier] == [(o.policy, o.tuned_on) for o in before.frontier]
        if unmoved == 2:
            break
    assert unmoved == 2 and before.tuned_on == before.held_out == 5


@pytest.mark.parametrize("lacking", range(4))
async def test_an_unrecorded_answer_rules_a_policy_out_on_either_side_of_the_split(lacking):
    records = list(RECORDS[:12])
    records[lacking] = changed([records[lacking]], verdicts={}, descriptions=[], edit_scores={})[0]
    found = await tune(records, Policy(bypass_margin=0, terse_words=0), Goal(max_calls=200))
    for option in found.frontier:
        assert not [record.id for record in records if (await replay(record, option.policy)).unrecorded]
    assert found.unusable == 0


async def test_it_says_what_it_could_not_judge_and_what_is_noise():
    records = [*changed(RECORDS[:12], verdicts={}), *changed(RECORDS[12:14], targets=[])]
    found = await tune(records, Policy(verify="off"), Goal(max_calls=2))
    words = " ".join(display.tuning_verdict(found))
    assert found.unusable == 2 and 0 < found.unrecorded_policies < found.policies
    assert "--exhaustive" in words and "within noise" in words


async def test_answers_do_not_stand_for_a_policy_that_would_have_changed_them():
    grounded = changed(RECORDS, recorded_with=Setup(profile="paper", policy=Settings().policy_named("grounded")))
    with pytest.raises(InputError, match="rerank_query=grounded"):
        await tune(grounded, Policy(), Goal())


def test_the_command_writes_a_policy_that_other_commands_read(tmp_path):
    records, policy, plot = tmp_path / "records.jsonl", tmp_path / "tuned.yaml", tmp_path / "plot.png"
    write_records(records, RECORDS)
    found = covrage_json("tune", records, "--max-calls", 8, "--out", policy, "--plot", plot)
    assert yaml.safe_load(policy.read_text()).keys() == {"policy", "gates"}
    chosen = Policy(**found["chosen"]["policy"])
    assert (
        load_settings(policy=str(policy)).policy_named() == Settings.load(policy).policy_named() == chosen != Policy()
    )
    assert Image.open(plot).width > 1000
    assert "would destroy the input" in covrage("tune", records, "--out", records, check=False).stderr
