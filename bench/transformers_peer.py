"""A plain `transformers` token classifier, trained as is usual, on UPOS and FEATS joined into one label."""

from __future__ import annotations

import random
from pathlib import Path
from typing import Any

import torch
import transformers

PASSES, RATE, WARMUP, SENTENCES_IN_A_STEP = 4, 5e-5, 0.1, 32
_IGNORED = -100

Label = tuple[str, str]
Sentence = tuple[list[str], list[Label]]


def _sentences(path: str) -> list[Sentence]:
    sentences = []
    for block in Path(path).read_text("utf-8").strip().split("\n\n"):
        rows = [row for line in block.split("\n") if (row := line.split("\t"))[0].isdigit()]
        sentences.append(([row[1] for row in rows], [(row[3], row[5]) for row in rows]))
    return sentences


def _encoded(tokenizer: Any, batch: list[Sentence]) -> tuple[Any, torch.Tensor]:
    """The model's input, and which of its subwords (B, longest) are the first of a word."""
    inputs = tokenizer([words for words, _ in batch], is_split_into_words=True, padding=True, return_tensors="pt")
    is_first = torch.zeros_like(inputs.input_ids, dtype=torch.bool)
    for i, (words, _) in enumerate(batch):
        is_first[i, [inputs.word_to_tokens(i, j).start for j in range(len(words))]] = True
    return inputs, is_first


def _batches(tokenizer: Any, sentences: list[Sentence]) -> list[list[Sentence]]:
    """Sentences of like length together, in a random order. Without that, padding would nearly treble its work."""

    def length(sentence: Sentence) -> float:
        return len(tokenizer(sentence[0], is_split_into_words=True).input_ids) + random.random()

    ordered = sorted(sentences, key=length)
    batches = [ordered[i : i + SENTENCES_IN_A_STEP] for i in range(0, len(ordered), SENTENCES_IN_A_STEP)]
    return random.sample(batches, len(batches))


def _train(model: Any, tokenizer: Any, sentences: list[Sentence], labels: list[Label]) -> None:
    numbers = {label: number for number, label in enumerate(labels)}
    steps = PASSES * len(_batches(tokenizer, sentences))
    optimizer = torch.optim.AdamW(model.parameters(), RATE, fused=True)
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, round(WARMUP * steps), steps)
    model.train()
    for _ in range(PASSES):
        for batch in _batches(tokenizer, sentences):
            inputs, is_first = _encoded(tokenizer, batch)
            gold = torch.full_like(inputs.input_ids, _IGNORED)
            gold[is_first] = torch.tensor([numbers[label] for _, its_labels in batch for label in its_labels])
            model(**inputs, labels=gold).loss.backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            optimizer.zero_grad()


@torch.no_grad()
def _accuracy(model: Any, tokenizer: Any, sentences: list[Sentence], labels: list[Label]) -> dict[str, float]:
    model.eval()
    pairs: list[tuple[Label, Label]] = []
    for batch in _batches(tokenizer, sentences):
        inputs, is_first = _encoded(tokenizer, batch)
        chosen = [labels[number] for number in model(**inputs).logits[is_first].argmax(1).tolist()]
        pairs += zip(chosen, [label for _, its_labels in batch for label in its_labels], strict=True)
    columns = enumerate(["upos", "feats"])
    return {name: 100 * sum(ours[i] == gold[i] for ours, gold in pairs) / len(pairs) for i, name in columns}


def run(encoder: str, train_path: str, dev_path: str) -> dict[str, float]:
    transformers.set_seed(0)
    train = _sentences(train_path)
    labels = sorted({label for _, its_labels in train for label in its_labels})
    tokenizer = transformers.AutoTokenizer.from_pretrained(encoder)
    model = transformers.AutoModelForTokenClassification.from_pretrained(encoder, num_labels=len(labels))
    _train(model, tokenizer, train, labels)
    return _accuracy(model, tokenizer, _sentences(dev_path), labels)
