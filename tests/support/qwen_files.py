"""The files of a tiny checkpoint, laid out as those of the published model that it stands for.

They are written out here, and not by `save_pretrained`, which gives today's layout and hides what Qwen's files lack.
We have not seen the published files. These follow what other projects list, quote and log of them, chiefly
cohere-ai/rcp-ndcg and vLLM's tests. The vocabularies and chat templates are imitations.

- Embedding-2B has a tied head; the 8B's is untied and absent. Sentence Transformers' files set vLLM's pooling.
- Reranker-2B is tied; the 8B is untied, which its `text_config` does not say. Both have a second chat template, and the
  8B's `modules.json` names a folder that it lacks.
- Qwen3.5-4B is tied and the 9B is not. Their shards are named `model.safetensors-...`, they have weights for
  multi-token prediction, and they have no `generation_config.json`.

Confirmed: the reranker's template and default instruction, in QwenLM/Qwen3-VL-Embedding; that Qwen3.5's prompt ends
with `<think>` and a newline, in huggingface/trl's copy of its template.

Second hand: that the embedder's tokenizer appends `<|endoftext|>`, which is pooled (rcp-ndcg, at the pinned commit);
that its template adds the default instruction only when there is no system turn (two projects quote it); and the
processors' size limits (rcp-ndcg), which do not apply since that resize is off.
"""

import json
from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    role: str
    tied: bool
    """Whether the head is the input embedding. Only a tied model says so in `text_config` too."""
    shards: int = 1


LAYOUTS = {
    "Qwen3-VL-Embedding-2B": Layout("embedder", tied=True),
    "Qwen3-VL-Embedding-8B": Layout("embedder", tied=False, shards=4),
    "Qwen3-VL-Reranker-2B": Layout("reranker", tied=True),
    "Qwen3-VL-Reranker-8B": Layout("reranker", tied=False, shards=4),
    "Qwen3.5-4B": Layout("generator", tied=True, shards=2),
    "Qwen3.5-9B": Layout("generator", tied=False, shards=4),
}

END, TURN_END = "<|endoftext|>", "<|im_end|>"
MARKS = {
    "vision_start_token_id": "<|vision_start|>",
    "vision_end_token_id": "<|vision_end|>",
    "image_token_id": "<|image_pad|>",
    "video_token_id": "<|video_pad|>",
}
_SPECIAL = [END, "<|im_start|>", TURN_END, *MARKS.values()]

_CONTENT = (
    "{% if turn.content is string %}{{ turn.content }}{% else %}{% for part in turn.content %}"
    "{% if part.type == 'text' %}{{ part.text }}"
    "{% else %}<|vision_start|><|{{ part.type }}_pad|><|vision_end|>{% endif %}"
    "{% endfor %}{% endif %}"
)
_CHAT = (
    "{% for turn in messages %}<|im_start|>{{ turn.role }}\n" + _CONTENT + "<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\nOPENING{% endif %}"
)
_TEMPLATES = {
    "embedder": (
        "{% if messages[0].role != 'system' %}<|im_start|>system\nRepresent the user's input.<|im_end|>\n{% endif %}"
        + _CHAT.replace("OPENING", "")
    ),
    "reranker": _CHAT.replace("OPENING", ""),
    "generator": _CHAT.replace("OPENING", "<think>\n"),
}
# It knows only the roles `query` and `document`, so an ordinary chat comes out empty.
_PAIR_TEMPLATE = (
    "<|im_start|>user\n{% for turn in messages if turn.role in ('query', 'document') %}<{{ turn.role | title }}>:"
    + _CONTENT
    + "{% endfor %}<|im_end|>\n<|im_start|>assistant\n"
)


def write_tokenizer(folder, layout):
    """Bytes, with single tokens for yes and no, and merges that cross the seams of a prompt as real ones do."""
    from tokenizers import pre_tokenizers, processors
    from transformers import Qwen2Tokenizer

    merges = [("y", "e"), ("ye", "s"), ("n", "o"), (".", "<"), (">", ":"), ("Ġ", "a"), (".", "Ċ")]
    words = [*sorted(pre_tokenizers.ByteLevel.alphabet()), *map("".join, merges)]
    names = {"unk_token": None, "eos_token": TURN_END, "pad_token": END}
    vocabulary = {word: number for number, word in enumerate([*words, *_SPECIAL])}
    tokenizer = Qwen2Tokenizer(vocab=vocabulary, merges=merges, extra_special_tokens=_SPECIAL, **names)
    # These are added tokens but not special ones.
    tokenizer.add_tokens(["<think>", "</think>", "<tool_call>", "</tool_call>"])
    steps = [processors.ByteLevel(add_prefix_space=False, trim_offsets=False, use_regex=False)]
    if layout.role == "embedder":
        steps += [processors.TemplateProcessing(single=f"$A {END}", special_tokens=[(END, vocabulary[END])])]
    tokenizer.backend_tokenizer.post_processor = processors.Sequence(steps)
    tokenizer.backend_tokenizer.save(str(folder / "tokenizer.json"))

    added = json.loads((folder / "tokenizer.json").read_text())["added_tokens"]
    settings = {
        # Were transformers to act on this, it would drop the embedder's end token.
        "add_bos_token": False,
        "add_prefix_space": False,
        "added_tokens_decoder": {token.pop("id"): token for token in added},
        "additional_special_tokens": _SPECIAL[1:],
        "bos_token": None,
        "model_max_length": 262144,
        "tokenizer_class": "Qwen2Tokenizer",
    }
    _write(folder / "tokenizer_config.json", settings | names)
    _write(folder / "vocab.json", {word: vocabulary[word] for word in words})
    _write(folder / "merges.txt", "#version: 0.2\n" + "".join(f"{left} {right}\n" for left, right in merges))
    _write(folder / "chat_template.jinja", _TEMPLATES[layout.role])
    if layout.role == "reranker":
        _write(folder / "additional_chat_templates" / "reranker.jinja", _PAIR_TEMPLATE)
    return tokenizer.get_vocab()


def write_config(folder, layout, vocabulary):
    generates = layout.role == "generator"
    family = "qwen3_5" if generates else "qwen3_vl"
    sizes = {"initializer_range": 0.08, "hidden_size": 128, "intermediate_size": 256}
    text = sizes | {
        "model_type": f"{family}_text",
        "dtype": "bfloat16",
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
        "max_position_embeddings": 32768,
        # There are more rows than tokens.
        "vocab_size": len(vocabulary) + 14,
        "eos_token_id": vocabulary[END if generates else TURN_END],
        **({"tie_word_embeddings": True} if layout.tied else {}),
    }
    vision = sizes | {
        "model_type": family,
        "depth": 2,
        "hidden_size": 64,
        "intermediate_size": 128,
        "num_heads": 2,
        "out_hidden_size": 128,
        "patch_size": 16,
        "num_position_embeddings": 64,
        "deepstack_visual_indexes": [] if generates else [0],
    }
    rope = {"rope_type": "default", "mrope_interleaved": True}
    if generates:
        text |= {
            "head_dim": 128,
            "rope_parameters": rope | {"rope_theta": 10**7, "mrope_section": [6, 5, 5], "partial_rotary_factor": 0.25},
            "attn_output_gate": True,
            "full_attention_interval": 2,
            "layer_types": ["linear_attention", "full_attention"],
            "linear_num_key_heads": 2,
            "linear_num_value_heads": 4,
            "linear_key_head_dim": 128,
            "linear_value_head_dim": 128,
            "mamba_ssm_dtype": "float32",
            "mtp_num_hidden_layers": 1,
            "mtp_use_dedicated_embeddings": False,
        }
    else:
        text |= {"head_dim": 64, "rope_theta": 5 * 10**6, "rope_scaling": rope | {"mrope_section": [12, 10, 10]}}
    config = {
        "architectures": ["Qwen3_5ForConditionalGeneration" if generates else "Qwen3VLForConditionalGeneration"],
        "model_type": family,
        **({} if generates else {"dtype": "bfloat16"}),
        "text_config": text,
        "vision_config": vision,
        "tie_word_embeddings": layout.tied,
        "transformers_version": "4.57.0",
    }
    _write(folder / "config.json", config | {name: vocabulary[token] for name, token in MARKS.items()})


def write_processors(folder, layout):
    both = {"patch_size": 16, "temporal_patch_size": 2, "merge_size": 2, "processor_class": "Qwen3VLProcessor"}
    both |= {"image_mean": [0.5] * 3, "image_std": [0.5] * 3}
    image = {"image_processor_type": "Qwen2VLImageProcessorFast", "size": _pixels(65536, 16777216)}
    video = {"video_processor_type": "Qwen3VLVideoProcessor", "size": _pixels(4096, 25165824)}
    if layout.role != "generator":
        image |= {"min_pixels": 4095 if layout.role == "reranker" else 4096, "max_pixels": 1310720}
        video |= {"fps": 2, "min_frames": 4, "max_frames": 768}
    _write(folder / "preprocessor_config.json", both | image)
    _write(folder / "video_preprocessor_config.json", both | video)


def write_sentence_transformers(folder, layout, vocabulary):
    """vLLM takes its pooling from these."""
    modules = {"": "base.modules.transformer.Transformer"}
    if layout.role == "embedder":
        modules["1_Pooling"] = "sentence_transformer.modules.pooling.Pooling"
        modules["2_Normalize"] = "sentence_transformer.modules.normalize.Normalize"
        pooling = {"embedding_dimension": 128, "pooling_mode": "lasttoken", "include_prompt": True}
        _write(folder / "1_Pooling" / "config.json", pooling)
    else:
        # The 8B model names a folder that it does not have.
        modules["1_LogitScore" if layout.tied else "1_CausalScoreHead"] = "cross_encoder.modules.logit_score.LogitScore"
        answers = {"true_token_id": vocabulary["yes"], "false_token_id": vocabulary["no"]}
        _write(folder / "1_LogitScore" / "config.json", answers)
    listed = [
        {"idx": number, "name": str(number), "path": path, "type": f"sentence_transformers.{kind}"}
        for number, (path, kind) in enumerate(modules.items())
    ]
    _write(folder / "modules.json", listed)
    task = "feature-extraction" if layout.role == "embedder" else "any-to-any"
    _write(folder / "sentence_bert_config.json", {"transformer_task": task})


def write_weights(folder, layout, weights):
    from safetensors.torch import save_file

    weights = {name: tensor.bfloat16() for name, tensor in weights.items()}
    if layout.tied or layout.role == "embedder":
        del weights["lm_head.weight"]
    if layout.role == "generator":
        weights |= {name: t.float() for name, t in weights.items() if name.endswith(("A_log", "attn.norm.weight"))}
        # A layer that predicts a second token, which no back end uses here.
        last = "model.language_model.layers.1."
        weights |= {name.replace(last, "mtp.layers.0."): t.clone() for name, t in weights.items() if last in name}
    if layout.shards == 1:
        save_file(weights, folder / "model.safetensors", {"format": "pt"})
        return
    stem = "model.safetensors" if layout.role == "generator" else "model"
    files = [f"{stem}-{number + 1:05}-of-{layout.shards:05}.safetensors" for number in range(layout.shards)]
    places = {name: files[number % len(files)] for number, name in enumerate(weights)}
    for file in files:
        save_file({name: t for name, t in weights.items() if places[name] == file}, folder / file, {"format": "pt"})
    size = sum(tensor.nbytes for tensor in weights.values())
    _write(folder / "model.safetensors.index.json", {"metadata": {"total_size": size}, "weight_map": places})


def _pixels(least, most):
    return {"shortest_edge": least, "longest_edge": most}


def _write(file, content):
    file.parent.mkdir(exist_ok=True)
    file.write_text(content if isinstance(content, str) else json.dumps(content, indent=2))
