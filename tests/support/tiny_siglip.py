"""Tiny dual encoders with random weights, in the files and under the keys that the published ones have."""

import io
import json
import string

from cascade.models.checking.samples import CAPTIONS
from cascade.models.siglip.checks import TRANSLATIONS

KINDS = ("siglip2", "naflex", "siglip", "clip")
SENTENCES = [*CAPTIONS.values(), *(text for texts in TRANSLATIONS.values() for text in texts), string.printable[:94]]
_TOWER = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2, "num_hidden_layers": 1}
_SIGLIP_PIXELS = {"do_normalize": True, "do_rescale": True, "do_resize": True, "rescale_factor": 1 / 255}
_SIGLIP_PIXELS |= {"image_mean": [0.5] * 3, "image_std": [0.5] * 3, "resample": 2}
_PIXELS = {
    "siglip": _SIGLIP_PIXELS
    | {"image_processor_type": "SiglipImageProcessor", "processor_class": "SiglipProcessor"}
    | {"size": {"height": 32, "width": 32}},
    "siglip2": _SIGLIP_PIXELS
    | {"image_processor_type": "Siglip2ImageProcessorFast", "processor_class": "Siglip2Processor"}
    | {"max_num_patches": 256, "patch_size": 16},
    "clip": {"crop_size": 32, "do_center_crop": True, "do_normalize": True, "do_resize": True, "resample": 3}
    | {"size": 32, "feature_extractor_type": "CLIPFeatureExtractor"}
    | {"image_mean": [0.48145466, 0.4578275, 0.40821073], "image_std": [0.26862954, 0.26130258, 0.27577711]},
}


def write(kind, folder, seed=0):
    """Like google/siglip2-base-patch16-224, its -naflex sister, siglip-base-patch16-224 or openai's CLIP."""
    import torch
    import transformers
    from safetensors.torch import save_file

    folder.mkdir(parents=True, exist_ok=True)
    # SigLIP 2 of a fixed size has the first SigLIP's type.
    model_type = {"siglip2": "siglip", "naflex": "siglip2"}.get(kind, kind)
    words = {"siglip": _sentencepiece, "clip": _byte_pairs}.get(kind, _gemma)(folder)
    size = {"num_patches": 16} if kind == "naflex" else {"image_size": 32}
    config = {
        "model_type": model_type,
        "text_config": {"model_type": f"{model_type}_text_model", "vocab_size": words, **_TOWER},
        "vision_config": {"model_type": f"{model_type}_vision_model", "patch_size": 16, **size, **_TOWER},
    }
    if kind == "clip":
        config["projection_dim"] = 24
        # These are not its tokenizer's, and make transformers look for the highest id instead.
        config["text_config"] |= {"bos_token_id": 0, "eos_token_id": 2, "pad_token_id": 1}
    _dump(folder, config=config, preprocessor_config=_PIXELS[model_type])
    torch.manual_seed(seed)
    weights = transformers.AutoModel.from_config(transformers.AutoConfig.from_pretrained(folder)).state_dict()
    if kind == "clip":
        torch.save(weights, folder / "pytorch_model.bin")
    else:
        save_file(weights, folder / "model.safetensors", {"format": "pt"})
    return folder


def _gemma(folder):
    from tokenizers import Tokenizer, models, normalizers, processors, trainers

    special = ["<pad>", "<eos>", "<bos>", "<unk>"]
    tokenizer = Tokenizer(models.BPE(unk_token="<unk>", byte_fallback=True))
    tokenizer.normalizer = normalizers.Replace(" ", "▁")
    tokenizer.train_from_iterator(SENTENCES, trainers.BpeTrainer(vocab_size=160, special_tokens=special))
    tokenizer.post_processor = processors.TemplateProcessing("$A <eos>", special_tokens=[("<eos>", 1)])
    tokenizer.save(str(folder / "tokenizer.json"))
    config = {f"{token[1:-1]}_token": token for token in special}
    config |= {"tokenizer_class": "GemmaTokenizer", "add_bos_token": False, "add_eos_token": True}
    config |= {"padding_side": "right", "model_input_names": ["input_ids"], "model_max_length": int(1e30)}
    _dump(folder, tokenizer_config=config)
    return tokenizer.get_vocab_size()


def _sentencepiece(folder):
    from sentencepiece import SentencePieceTrainer

    model, ids = io.BytesIO(), {"pad_id": 0, "eos_id": 1, "unk_id": 2, "bos_id": -1}
    options = {"vocab_size": 140, "hard_vocab_limit": False, "character_coverage": 1, "minloglevel": 2}
    SentencePieceTrainer.train(sentence_iterator=iter(SENTENCES), model_writer=model, num_threads=1, **ids, **options)
    (folder / "spiece.model").write_bytes(model.getvalue())
    config = {"tokenizer_class": "SiglipTokenizer", "eos_token": "</s>", "pad_token": "</s>", "unk_token": "<unk>"}
    _dump(folder, tokenizer_config=config | {"model_input_names": ["input_ids"], "model_max_length": 64})
    return 140


def _byte_pairs(folder):
    from tokenizers.pre_tokenizers import ByteLevel

    letters, start, end = sorted(ByteLevel.alphabet()), "<|startoftext|>", "<|endoftext|>"
    tokens = [*letters, *(f"{letter}</w>" for letter in letters), "ca", "cat</w>", start, end]
    (folder / "merges.txt").write_text("#version: 0.2\nc a\nca t</w>\n")
    config = {"bos_token": start, "eos_token": end, "pad_token": end, "unk_token": end, "model_max_length": 77}
    _dump(folder, vocab={token: number for number, token in enumerate(tokens)}, tokenizer_config=config)
    return len(tokens)


def _dump(folder, **files):
    for name, content in files.items():
        (folder / f"{name}.json").write_text(json.dumps(content))
