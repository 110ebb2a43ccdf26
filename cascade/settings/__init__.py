"""One model for all settings."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from platformdirs import user_data_path
from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, SecretStr, field_validator, model_validator

from cascade.common.schema import Strict
from cascade.footage import FramePolicy
from cascade.policy import PRESETS, Policy, PolicyName
from cascade.settings.api import Api
from cascade.settings.layers import merge, read_layers
from cascade.settings.limits import Limits
from cascade.settings.profiles import (
    CHAT_SERVER,
    LITE,
    PROFILES,
    QWEN,
    QWEN_NAMES,
    SERVER,
    SPEECH_SERVER,
    Profile,
    ProfileName,
)
from cascade.settings.qwen import Qwen
from cascade.settings.remote import Remote
from cascade.settings.retries import Retries
from cascade.settings.service import Service
from cascade.settings.siglip import Siglip
from cascade.settings.storage import Milvus, Store
from cascade.settings.video import Decoding, Splitting
from cascade.settings.weak import Weak
from cascade.settings.whisper import Whisper


@dataclass(frozen=True)
class _Given:
    """What was asked for, before the profile filled in the rest. It has no part in whether settings are equal."""

    frames: Any = field(default_factory=dict, compare=False)


class Settings(Strict):
    """`Settings(...)` takes its arguments alone; `Settings.load(...)` also reads a file and the environment."""

    data_dir: Path = Field(default_factory=lambda: user_data_path("covrage"))
    """The folder for local data."""
    profile: ProfileName = "lite"
    """Which models answer. `cpu` is the best without a GPU. Unless it is set, a gallery keeps the one that made it."""
    policy: PolicyName | None = None
    """The policy of a query that names none. The default is the profile's."""
    gates: dict[str, Any] = {}
    """Thresholds and switches that replace the profile's."""
    server: str | None = None
    """A server's URL, for the commands to use instead of local data. `covrage.open` takes it only as an argument."""
    api_key: SecretStr | None = None
    """The key that is sent to that server."""

    frames: FramePolicy = FramePolicy()
    weak: Weak = Weak()
    limits: Limits = Limits()
    retries: Retries = Retries()
    decoding: Decoding = Decoding()
    splitting: Splitting = Splitting()
    store: Store = Store()
    milvus: Milvus = Milvus()
    qwen: Qwen = Qwen()
    siglip: Siglip = Siglip()
    whisper: Whisper = Whisper()
    remote: Remote = Remote()
    api: Api = Api()
    service: Service = Service()

    _given: _Given = PrivateAttr(_Given())

    @classmethod
    def load(cls, file: Path | str | None = None, /, **overrides: Any) -> Self:
        """From `file` (or `COVRAGE_CONFIG`), then `COVRAGE_*` variables, then `overrides`; the last one wins."""
        return read_layers(cls, Path(file) if file else None, overrides)

    @property
    def relevance_bands(self) -> tuple[float, ...]:
        """The measured scale of the reranker that runs, if it has one."""
        reranker = profile_of(self).models.get("reranker")
        return reranker.relevance_bands if reranker else ()

    def policy_named(self, name: PolicyName | None = None) -> Policy:
        """The profile's thresholds, then `gates`, then what defines the named policy."""
        profile = profile_of(self)
        name = name or self.policy or profile.policy
        return Policy.model_validate({**profile.gates, **self.gates, **PRESETS[name], "name": name})

    @model_validator(mode="wrap")
    @classmethod
    def _start_from_the_profiles_frames(cls, given: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(given, dict):
            return validate(given)
        frames, profile = given.get("frames", {}), PROFILES.get(str(given.get("profile", "lite")))
        if profile and isinstance(frames, dict):
            given = {**given, "frames": merge(profile.frames.model_dump(), frames)}
        settings = validate(given)
        settings._given = _Given(frames)
        return settings

    @field_validator("data_dir")
    @classmethod
    def _absolute(cls, folder: Path) -> Path:
        return folder.expanduser().absolute()

    @field_validator("gates")
    @classmethod
    def _known_gates(cls, gates: dict[str, Any]) -> dict[str, Any]:
        if "name" in gates:
            raise ValueError("name: unknown key; choose a policy with `policy`")
        return Policy.model_validate(gates).model_dump(exclude_unset=True)


def profile_of(settings: Settings) -> Profile:
    """The profile as it runs. `service.family` stands in for its models, and a server fills any role.

    The frames stay the profile's, so a gallery needs no re-indexing when a later stage gets another model.
    """
    profile = PROFILES[settings.profile]
    models = dict(profile.models)
    if family := settings.service.family:
        models = {role: model.replaced_by(family) for role, model in models.items()}
    for role, name in settings.remote.models.items():
        # The gates are needed before any server is asked, so `auto` goes by the profile and the model's name.
        api = getattr(settings.remote, role).api
        is_qwen = role == "embedder" or profile.models.get(role) is QWEN or QWEN_NAMES[role].search(name)
        models[role] = SERVER if api == "vllm" or (api == "auto" and is_qwen) else CHAT_SERVER
    if settings.remote.transcriber.url:
        models["transcriber"] = SPEECH_SERVER
    return replace(profile, models=models)


def fell_back_on_lite(settings: Settings) -> bool:
    """Whether lite's embedder is in use only because no profile was named."""
    return "profile" not in settings.model_fields_set and profile_of(settings).embedder is LITE


def weak_similarity(settings: Settings, *, has_source: bool) -> float | None:
    if has_source:
        return settings.weak.source
    return profile_of(settings).embedder.weak_text if settings.weak.text is None else settings.weak.text


def names_frames(settings: Settings) -> bool:
    """Whether any frames were asked for, beyond those that the profile brings."""
    return bool(settings._given.frames)


def with_values(settings: Settings, **values: Any) -> Settings:
    """As if these had been given too. Another profile brings its own frames."""
    given = {name: getattr(settings, name) for name in settings.model_fields_set}
    return settings.model_validate({**given, "frames": settings._given.frames, **values})
