"""Generated sentences in which only outside knowledge tells a name from any other word."""

import random


def nonsense(rng, count):
    return [" ".join("".join(rng.choices("abcdefgh", k=6)) for _ in range(rng.randint(1, 3))) for _ in range(count)]


def sentences_with(names, rng):
    """One for each name, among other nonsense, as (word, tag)."""
    sentences = []
    for name in names:
        before, after = ([(word, "O") for word in phrase.split()] for phrase in nonsense(rng, 2))
        inside = [(word, "I-X" if i else "B-X") for i, word in enumerate(name.split())]
        sentences.append([*before[rng.randint(0, 1) :], *inside, *after[rng.randint(0, 1) :]])
    return sentences


def corpus(seed, size):
    rng = random.Random(seed)
    names = nonsense(rng, size)
    return names, sentences_with(names, rng)


def table(sentences, row):
    """`row` may use the number i, the word w, the tag t, and a clue c that gives away the next word's tag."""
    clues = {"O": "NIL", "B-X": "OPEN", "I-X": "MORE"}
    lines = []
    for sentence in sentences:
        following = [tag for _, tag in sentence[1:] + sentence[:1]]
        lines += [row.format(i=i + 1, w=w, t=t, c=clues[following[i]]) + "\n" for i, (w, t) in enumerate(sentence)]
        lines.append("\n")
    return "".join(lines)
