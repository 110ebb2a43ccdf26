"""What the models are told. The wording is ours; each text can be replaced from a file."""

import re
from dataclasses import dataclass

from cascade.common.textfiles import read_text
from cascade.errors import InputError, SettingsError
from cascade.settings.qwen import PromptFiles

SLOT = re.compile(r"\{(source|edit|candidate)\}")
_SLOTS = {"describe_input": ["edit", "source"], "verify_input": ["candidate", "edit", "source"]}

# The reranker was trained on this sentence and on the default instruction below, so neither is ours to reword.
RERANKER_SYSTEM = (
    "Judge whether the Document meets the requirements based on the Query and the Instruct provided. "
    'Note that the answer can only be "yes" or "no".'
)


@dataclass(frozen=True)
class Prompts:
    gallery: str = ""
    composed_query: str = (
        "The text asks for a change to this source video. Represent the video that would result, so it can be found."
    )
    video_query: str = "Represent the content of this video, to search with."
    text_query: str = "Represent this search text, to find the video it describes."
    rerank: str = "Given a search query, retrieve relevant candidates that answer the query."

    describe: str = (
        "You are an expert in analysing video, and you assist a search that starts from a clip and an edit.\n"
        "You will see a source video, then an edit that says what should be different. Picture the result: "
        "the source video once the edit has been made.\n"
        "Make every change that the edit asks for. It may concern who or what is shown, what happens, or the "
        "surroundings, and it may ask for several things together. Whatever it leaves alone stays as in the source: "
        "subjects, actions, scene, setting and mood.\n"
        "Reply with one description of the result as a viewer would see it, in one or two plain sentences that "
        "can be understood by themselves. Never refer to the source video, the edit or the search, and write "
        "nothing besides the description."
    )
    describe_input: str = "Source video: {source}\nEdit: {edit}"

    verify: str = (
        "You are an expert in analysing video.\n"
        "You will see a source video, an edit that says what must be different from it, and a candidate video. "
        "Study the source together with the edit, and study the candidate. Then decide whether the candidate is "
        "what the user is looking for.\n"
        "Say yes only when the candidate shows all that the edit asks for, plainly and beyond doubt. Differences "
        "that the edit does not speak of are no reason to say no.\n"
        "Say no when any part of the edit is absent, merely hinted at or contradicted, and whenever you are not sure.\n"
        "Reply with a single word: yes or no."
    )
    verify_input: str = "Source video: {source}\nEdit: {edit}\nCandidate video: {candidate}"

    timestamps_note: str = (
        "The time printed on each frame is only there to help you; it does not belong to the scene. "
        "Videos may differ in length."
    )


def description_request(prompts: Prompts, edit: str) -> str:
    """What ends the user's turn for a general chat model. Prompts from files are sent as they are."""
    built_in = (prompts.describe, prompts.describe_input) == (Prompts.describe, Prompts.describe_input)
    # Unless the edit itself comes last, a small model describes the source.
    return f"\nWrite a one-sentence caption for a new video: the same scene, but {edit.strip()}" if built_in else ""


def verdict_request(prompts: Prompts) -> str:
    built_in = (prompts.verify, prompts.verify_input) == (Prompts.verify, Prompts.verify_input)
    question = "\nDoes the candidate video show all that the edit asks for? Reply with a single word: yes or no."
    return question if built_in else ""


def read_prompts(files: PromptFiles) -> Prompts:
    texts = {}
    for name, file in files:
        if file is None:
            continue
        try:
            texts[name] = read_text(file.expanduser()).strip()
        except InputError as error:
            raise SettingsError(f"qwen.prompts.{name}: {error}") from None
        if name in _SLOTS and sorted(SLOT.findall(texts[name])) != _SLOTS[name]:
            wanted = ", ".join(f"{{{slot}}}" for slot in _SLOTS[name])
            raise SettingsError(f"qwen.prompts.{name}: {file} must hold {wanted}, each once, and no other slot")
    return Prompts(**texts)
