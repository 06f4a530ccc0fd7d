"""Tiny random encoders, with tokenizers of the three families trained on the sample."""

import tempfile
from functools import cache
from pathlib import Path

import torch
from conftest import SAMPLE

FAMILIES = ("wordpiece", "byte-level", "sentencepiece")
WINDOW = 24

_FOLDER = tempfile.TemporaryDirectory()


@cache
def _tokenizer(family):
    from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors, trainers

    specials = ["<s>", "<pad>", "</s>", "<unk>"]
    options = {"vocab_size": 400, "special_tokens": specials, "show_progress": False}
    if family == "wordpiece":
        tokenizer = Tokenizer(models.WordPiece(unk_token="<unk>"))
        tokenizer.normalizer, tokenizer.pre_tokenizer = normalizers.BertNormalizer(), pre_tokenizers.BertPreTokenizer()
        trainer = trainers.WordPieceTrainer(**options)
    elif family == "byte-level":
        tokenizer = Tokenizer(models.BPE())
        tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        trainer = trainers.BpeTrainer(initial_alphabet=pre_tokenizers.ByteLevel.alphabet(), **options)
    else:
        tokenizer = Tokenizer(models.Unigram())
        tokenizer.normalizer, tokenizer.pre_tokenizer = normalizers.NFKC(), pre_tokenizers.Metaspace()
        trainer = trainers.UnigramTrainer(unk_token="<unk>", **options)
    tokenizer.train([str(SAMPLE / "enraw")], trainer)
    tokenizer.post_processor = processors.TemplateProcessing("<s> $A </s>", special_tokens=[("<s>", 0), ("</s>", 2)])
    return tokenizer


@cache
def tiny_encoder(family, width=16):
    """The folder of one."""
    import transformers

    folder = Path(_FOLDER.name, f"{family}-{width}")
    backend = _tokenizer(family)
    marks = {"cls_token": "<s>", "pad_token": "<pad>", "sep_token": "</s>", "unk_token": "<unk>"}
    transformers.PreTrainedTokenizerFast(tokenizer_object=backend, **marks).save_pretrained(folder)
    kind = dict(zip(FAMILIES, ("bert", "roberta", "xlm-roberta"), strict=True))[family]
    sizes = {"hidden_size": width, "intermediate_size": 2 * width, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=backend.get_vocab_size(), max_position_embeddings=WINDOW + 2, pad_token_id=1, **sizes
    )
    with torch.device("cpu"), torch.random.fork_rng([]):
        torch.manual_seed(0)
        transformers.utils.logging.disable_progress_bar()
        transformers.AutoModel.from_config(config).save_pretrained(folder)
    return folder
