"""A generated treebank, of a language whose words are a stem and a suffix for each feature."""

import random

NOUN = {"Case": {"Nom": "", "Acc": "u", "Dat": "ga", "Abl": "den"}, "Number": {"Sing": "", "Plur": "lor"}}
VERB = {
    "Mood": {"Ind": "a", "Cnd": "e", "Pot": "i"},
    "Person": {"1": "m", "2": "s", "3": "r"},
    "Polarity": {"Pos": "o", "Neg": "u"},
    "Tense": {"Past": "d", "Pres": "y", "Fut": "c", "Pqp": "b"},
    "Voice": {"Act": "z", "Pass": "l"},
}
COLUMNS = ["upos", "xpos", "feats", "lemma"]


def word(rng, upos, features):
    stem = "".join(rng.choice("ptkfvh") + rng.choice("aeio") for _ in range(2)) + rng.choice("ptkfvh")
    values = {name: rng.choice(list(choices)) for name, choices in features.items()}
    form = stem + "".join(features[name][value] for name, value in values.items())
    feats = "|".join(f"{name}={value}" for name, value in values.items())
    lemma = stem + "mak" * (upos == "VERB")
    return {"word": form, "upos": upos, "xpos": upos[0] + values.get("Case", ""), "feats": feats, "lemma": lemma}


def sentences(seed, count):
    rng = random.Random(seed)
    stop = {"word": ".", "upos": "PUNCT", "xpos": "Stop", "feats": "_", "lemma": "."}
    return [
        [*(word(rng, "NOUN", NOUN) for _ in range(rng.randint(1, 2))), word(rng, "VERB", VERB), stop]
        for _ in range(count)
    ]


def conllu(sentences, blank=()):
    lines = []
    for number, sentence in enumerate(sentences):
        lines += [f"# sent_id = {number}", f"# text = {' '.join(token['word'] for token in sentence)}"]
        root = len(sentence) - 1
        for i, token in enumerate(sentence, 1):
            cells = ["_" if name in blank else token[name] for name in ("word", "lemma", "upos", "xpos", "feats")]
            lines.append("\t".join([str(i), *cells, *(["0", "root"] if i == root else [str(root), "dep"]), "_", "_"]))
        lines.append("")
    return "\n".join(lines) + "\n"


def table(sentences, columns, separator="\t", header=False):
    rows = [separator.join(columns)] if header else []
    for sentence in sentences:
        rows += [*(separator.join(token[name] for name in columns) for token in sentence), ""]
    return "\n".join(rows) + "\n"


def words(sentences):
    return [[token["word"] for token in sentence] for sentence in sentences]
