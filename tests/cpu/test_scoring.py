"""The parts of the recipe that need no weights."""

import numpy as np
import pytest

from cascade.common.vectors import unit
from cascade.errors import StorageError
from cascade.models.cpu import scoring
from cascade.models.cpu.features import Features
from cascade.models.cpu.key_frames import key_frames
from cascade.roles import Neighbour

FIRST, SECOND, THIRD = unit(np.random.default_rng(0).normal(size=(3, 768)))


def clip(*frames, seconds=2):
    return Features.of_frames(np.stack(frames), np.full(len(frames), seconds, np.float32))


def flat(*shades):
    return np.stack([np.full((36, 64, 3), shade, np.uint8) for shade in shades])


def test_frames_are_spent_on_change():
    chosen, shares = key_frames(flat(100, 101, 102, 101, 100, 101, 102, 101))
    assert (len(chosen), list(shares)) == (1, [1])
    chosen, shares = key_frames(flat(20, 20, 20, 20, 20, 200, 200, 110))
    assert sorted(zip(chosen, shares, strict=True)) == [(0, 5 / 8), (5, 2 / 8), (7, 1 / 8)]


def test_features_come_back_from_their_bytes_or_are_called_damaged():
    stored = clip(FIRST, SECOND).with_vector(THIRD)
    for found, wanted in zip(Features.from_bytes(stored.to_bytes()), stored, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-7)
    for length in (0, 4 * 770, len(stored.to_bytes()) - 4):
        with pytest.raises(StorageError, match="damaged"):
            Features.from_bytes(stored.to_bytes()[:length])


def test_a_shot_takes_in_the_shots_that_look_like_it_and_hardly_the_others():
    def mixed_with(vector):
        return scoring.in_context(clip(FIRST), [Neighbour(scoring.clip_vector(clip(vector)), 2)]).vector @ SECOND

    assert mixed_with(unit(2 * FIRST + SECOND)) - FIRST @ SECOND > 10 * (mixed_with(SECOND) - FIRST @ SECOND) > 0


def test_popularity_does_not_change_a_clips_length():
    plain = clip(FIRST)
    vectors = [scoring.clip_vector(plain._replace(popularity=popularity)) for popularity in (-0.02, 0.08, 1)]
    assert np.ptp([vector[:768] @ FIRST for vector in vectors]) < 1e-6
