"""Every model, with its options in several mixes, and a small corpus to train them on."""

import numpy as np
import torch
from conftest import SAMPLE, error_on
from tiny_encoders import tiny_encoder

from chaintag.models.kinds import model_class
from corpus import TaggedCorpus
from lexicon import Lexicon

RICH = {"lexicon": True, "problex": True, "finetune": True, "tag_dim": 12}
VARIANTS = [
    ("baseline", {}),
    ("hmm", {}),
    ("hmm", {"order": 0}),
    ("hmm", {"order": 2}),
    ("hmm", {"tag_dict": True}),
    ("hmm", RICH),
    ("hmm-awesome", {}),
    ("hmm-awesome", {"order": 1, "lexicon": True}),
    ("crf", {}),
    ("crf", {"order": 0, "tag_dict": True}),
    ("crf", RICH),
    ("crf-awesome", {}),
    ("crf-awesome", RICH),
    ("neural", {"rnn_dim": 4}),
    ("neural", {"rnn_dim": 4, "order": 0, "encoder": "lstm", **RICH}),
    ("neural-awesome", {"rnn_dim": 4}),
    ("neural-awesome", {"rnn_dim": 4, "encoder": "cnn", **RICH}),
    ("neural-awesome", {"rnn_dim": 4, "encoder": "attention"}),
    ("pretrained", {"pretrained": "byte-level"}),
]
TRAIN = TaggedCorpus.from_sentences(
    [*list(TaggedCorpus(SAMPLE / "ensup"))[:120], *list(TaggedCorpus(SAMPLE / "enraw"))[:30]]
)
DEV = TaggedCorpus.from_sentences(list(TaggedCorpus(SAMPLE / "endev"))[:30])
WORDS = [sentence.words for sentence in DEV]


def build(variant, corpus=TRAIN, seed=0):
    kind, settings = variant[0], dict(variant[1])
    if kind == "pretrained":
        settings["pretrained"] = tiny_encoder(settings["pretrained"])
    lexicon = None
    if settings.pop("lexicon", False):
        words = sorted({word.lower() for words in WORDS for word in words})
        vectors = torch.from_numpy(np.random.default_rng(0).normal(size=(len(words) + 1, 5)).astype("f4"))
        lexicon = Lexicon(words, vectors, fallback=len(words), exclusive=False)
    return model_class(kind)(corpus.tagset, corpus.vocab, lexicon, seed=seed, **settings)


def train(model, corpus=TRAIN, seed=0, steps=600):
    model.train(corpus, error_on(DEV), max_steps=steps, seed=seed, dev=DEV)
    return model


def name_of(variant):
    return "-".join([variant[0], *(f"{name}={value}" for name, value in variant[1].items())])
