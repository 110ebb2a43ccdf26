"""The table of models and profiles, and what stands in for its entries."""

import pkgutil
import sys
from typing import get_args

import pytest

from cascade.errors import SettingsError
from cascade.models import identity_of, loader_of
from cascade.models.checking import Checks
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import PROFILES, SERVER, ProfileName
from tests.support import roles

A_SERVER = {"url": "http://models.test/v1", "model": "a-model"}


def test_every_profile_can_be_named():
    assert set(get_args(ProfileName)) == PROFILES.keys()


@pytest.mark.parametrize("name", PROFILES)
def test_each_entry_names_a_loader_for_its_role_and_its_checks(name):
    for role, model in PROFILES[name].models.items():
        assert loader_of(role, Settings(profile=name)).__module__ == model.family
        assert issubclass(pkgutil.resolve_name(model.checks), Checks)


def test_a_family_stands_in_for_the_profiles_models_and_a_server_for_either():
    settings = Settings(service={"family": "tests.support.roles"}, remote={"reranker": A_SERVER})
    assert loader_of("embedder", settings) is roles.load_embedder
    assert profile_of(settings).models["reranker"].family == SERVER.family
    assert identity_of(settings).keys() == {"tests.support.roles", SERVER.family}


def test_a_family_is_found_in_the_current_folder_or_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "only_embeds.py").write_text("from tests.support.roles import identity, load_embedder\n")
    settings = Settings(service={"family": "only_embeds"})
    assert loader_of("embedder", settings) is roles.load_embedder
    with pytest.raises(SettingsError, match="only_embeds has no load_reranker"):
        loader_of("reranker", settings)
    with pytest.raises(SettingsError, match="cannot import the model family no_such_models"):
        loader_of("embedder", Settings(service={"family": "no_such_models"}))
