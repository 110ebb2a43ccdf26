import pytest

from cascade.errors import SettingsError
from cascade.settings import Settings
from serve.cli.common import load_settings


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.yaml", "profile: paper\nlimits: {top: 1, edit_characters: 1, filter_depth: 1}\ngates: {verify: off}"),
        ("a.toml", 'profile="paper"\ngates.verify="off"\n[limits]\ntop=1\nedit_characters=1\nfilter_depth=1'),
        ("a.JSON", '{"profile":"paper","gates":{"verify":"off"},"limits":{"top":1,"filter_depth":1}}'),
    ],
)
def test_flags_beat_variables_which_beat_the_file(tmp_path, monkeypatch, name, text):
    (tmp_path / name).write_text(text)
    monkeypatch.setenv("COVRAGE_CONFIG", str(tmp_path / name))
    monkeypatch.setenv("COVRAGE_LIMITS__TOP", "2")
    monkeypatch.setenv("COVRAGE_LIMITS__EDIT_CHARACTERS", "2")
    settings = load_settings(assignments=["limits.top=3"])
    assert (settings.limits.filter_depth, settings.limits.edit_characters, settings.limits.top) == (1, 2, 3)
    assert (settings.profile, settings.policy_named().verify) == ("paper", "off")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("profil=lite", "profil: unknown key"),
        ("limits.tops=3", "limits.tops: unknown key"),
        ("gates.bypas_margin=1", "bypas_margin: unknown key"),
        ("gates.confident_score=nan", "confident_score"),
        ("frames.verify.size=big", "frames.verify.size"),
        ("file=x", "file: unknown key"),
        ("profile=huge", "profile"),
        ("profile", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_named(assignment, message):
    with pytest.raises(SettingsError, match=message):
        load_settings(assignments=[assignment])


def test_a_misspelt_variable_is_an_error(monkeypatch):
    monkeypatch.setenv("COVRAGE_MILVUS_URI", "x")
    with pytest.raises(SettingsError, match="COVRAGE_MILVUS_URI"):
        Settings.load()


def test_one_field_of_a_view_can_be_set():
    view = load_settings(assignments=["frames.verify.timestamps=false"], profile="paper").frames.verify
    assert (view.selection, view.size, view.budget, view.timestamps) == ("novelty", 512, 15, False)


def test_a_policy_file_sets_gates_and_nothing_else(tmp_path):
    file = tmp_path / "policy.yaml"
    file.write_text("policy: grounded\ngates: {bypass_margin: 0.1}")
    policy = load_settings(policy=str(file)).policy_named()
    assert (policy.name, policy.rerank_query, policy.bypass_margin) == ("grounded", "grounded", 0.1)
    file.write_text("profile: paper")
    with pytest.raises(SettingsError, match="only `policy` and `gates`"):
        load_settings(policy=str(file))


def test_gates_cannot_undo_what_defines_a_policy():
    assert Settings(gates={"rerank": "always"}).policy_named("fast").rerank == "off"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.yaml", "# page_size: 3\nprofile: paper\ngates:\n  page_size: many\n"),
        ("a.toml", '# page_size = 3\nprofile = "paper"\n[gates]\npage_size = "many"\n'),
        ("a.json", '{\n"profile": "paper",\n"gates": {\n"page_size": "many"}}'),
    ],
)
def test_a_bad_value_in_a_file_is_named_by_its_line(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(SettingsError, match=rf"{name}, line 4: gates\.page_size"):
        Settings.load(tmp_path / name)
    with pytest.raises(SettingsError, match=r"^bad settings: gates\.page_size"):
        Settings.load(tmp_path / name, gates={"page_size": 0})
