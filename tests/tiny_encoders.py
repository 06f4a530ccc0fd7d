"""Tiny random encoders, with tokenizers of the three families made from the sample. They are the same in every run."""

import math
import tempfile
from collections import Counter
from functools import cache
from pathlib import Path

import torch
from conftest import SAMPLE

FAMILIES = ("wordpiece", "byte-level", "sentencepiece")
WINDOW = 24

_FOLDER = tempfile.TemporaryDirectory()


def _words(tokenizer):
    """Each word of the sample, as the tokenizer first cuts it, with its count."""
    text = tokenizer.normalizer.normalize_str(" ".join((SAMPLE / "enraw").read_text().split()))
    return Counter(word for word, _ in tokenizer.pre_tokenizer.pre_tokenize_str(text))


def _subwords(words, inner_mark):
    """Every character, and then the commonest words and endings."""
    letters = sorted(set("".join(words)))
    endings = Counter(inner_mark + word[-n:] for word in words for n in (2, 3) if len(word) > n + 1)
    common = [piece for piece, _ in words.most_common(220) + endings.most_common(100)]
    return list(dict.fromkeys([*letters, *(inner_mark + letter for letter in letters), *common]))


@cache
def _tokenizer(family):
    """The library's trainers for WordPiece and Unigram break ties at random, so only that for BPE is used."""
    from tokenizers import Tokenizer, models, normalizers, pre_tokenizers, processors, trainers

    specials = ["<s>", "<pad>", "</s>", "<unk>"]
    tokenizer = Tokenizer(models.BPE())
    if family == "wordpiece":
        tokenizer.normalizer, tokenizer.pre_tokenizer = normalizers.BertNormalizer(), pre_tokenizers.BertPreTokenizer()
        subwords = specials + _subwords(_words(tokenizer), "##")
        tokenizer.model = models.WordPiece({subword: i for i, subword in enumerate(subwords)}, unk_token="<unk>")
    elif family == "byte-level":
        tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        options = {"vocab_size": 400, "special_tokens": specials, "show_progress": False}
        trainer = trainers.BpeTrainer(initial_alphabet=pre_tokenizers.ByteLevel.alphabet(), **options)
        tokenizer.train([str(SAMPLE / "enraw")], trainer)
    else:
        tokenizer.normalizer, tokenizer.pre_tokenizer = normalizers.NFKC(), pre_tokenizers.Metaspace()
        subwords = specials + _subwords(_words(tokenizer), "")
        tokenizer.model = models.Unigram([(subword, -math.log(len(subwords))) for subword in subwords], unk_id=3)
    tokenizer.add_special_tokens(specials)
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
