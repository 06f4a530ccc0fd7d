"""The layouts that people really have: each is read right, or gets a message that names the cause."""

import csv
import io
import json
import logging
import random
from pathlib import Path

import pytest
from conftest import SAMPLE

from chaintag import ChaintagError
from corpus import TaggedCorpus

NER = [
    [("Ada", "B-PER"), ("Byron", "I-PER"), ("rode", "O"), ("to", "O"), ("Leeds", "B-LOC"), (".", "O")],
    [("The", "O"), ("train", "O"), ("left", "O"), ("York", "B-LOC"), (".", "O")],
    [("Max", "B-PER"), ("slept", "O"), (".", "O")],
]
POS = [
    [("The", "DT"), ("train", "NN"), ("left", "VBD"), (".", ".")],
    [("We", "PRP"), ("saw", "VBD"), ("hills", "NNS"), (".", ".")],
    [("Birds", "NNS"), ("sang", "VBD"), (".", ".")],
]


def vertical(corpus, row, before="", after="\n"):
    """`row` and `before` may use the word w, the tag t, the token's number i and the sentence's n."""
    lines = []
    for n, sentence in enumerate(corpus, 1):
        rows = [row.format(w=w, l=w.lower(), t=t, i=i, n=n) + "\n" for i, (w, t) in enumerate(sentence, 1)]
        lines += [before.format(n=n), *rows, after]
    return "".join(lines)


def by_sentence(corpus, line):
    return "".join(line(*map(list, zip(*sentence, strict=True))) + "\n" for sentence in corpus)


def inline(corpus, token):
    return by_sentence(corpus, lambda words, tags: " ".join(map(token.format, words, tags)))


CONLLU = "{i}\t{w}\t_\tX" + "\t_" * 5
LAYOUTS = {
    "tag first": (NER, vertical(NER, "{t}\t{w}"), ""),
    "tag first, spaces": (POS, vertical(POS, "{t} {w}"), ""),
    "index first": (NER, vertical(NER, "{i}\t{w}\t{t}\t-\t-", "# sent_id = {n}\n"), ""),
    "index and no breaks": (POS, vertical(POS, "{i},{w},{t}", after=""), ""),
    "comment as wide as a row": (NER, vertical(NER, "{w} _ _ {t}", "# id s{n}\tdomain=dev\n"), ""),
    "comment with tabs": (NER, vertical(NER, "{i}\t{w}\t{t}\tO", "#\tgazette\t[1899]\n"), "--column 3"),
    "marker": (NER, vertical(NER, "{w}\t{t}", "###ABSTRACT:{n}\n\n"), ""),
    "markup": (POS, '<doc id="1">\n' + vertical(POS, "{w}\t{t}\t{l}", "<s>\n", "</s>\n") + "</doc>\n", ""),
    "second layer": (NER, vertical(NER, "{w}\t{t}\tO"), ""),
    "spacing column": (NER, vertical(NER, "{w} {t} +"), ""),
    "confidence column": (POS, vertical(POS, "{w}\t{t}\t0.9{i}{n}"), ""),
    "sentence id": (NER, vertical(NER, "7{n},{w},{t}", after=""), ""),
    "named id, with a gap": (
        NER,
        "sent_idx,word,tag\n" + vertical(NER, "{n},{w},{t}", after="").replace("1,to", ",,\n1,to"),
        "",
    ),
    "unfamiliar header": (NER, "token\tentity\n" + vertical(NER, "{w}\t{t}"), ""),
    "named by flags": (POS, "n;mot;lemme;cat\n" + vertical(POS, "{i};{w};{l};{t}"), "--word_column mot --column cat"),
    "ragged": (POS, "".join(vertical([s], "a/b 0 {i} {w} {t} * - -" + " *" * n) for n, s in enumerate(POS)), ""),
    "lower-case tags": (
        [[(w, t.lower()) for w, t in s] for s in POS],
        vertical(POS, "{w} {t}")
        .replace("DT", "dt")
        .replace("NNS", "nns")
        .replace("NN", "nn")
        .replace("VBD", "vbd")
        .replace("PRP", "prp"),
        "",
    ),
    "blank token": (NER, vertical(NER, "{w}\t{t}").replace("to\t", "\tO\nto\t"), ""),
    "key of MISC": (NER, vertical(NER, CONLLU + "\tSpaceAfter=No|NE={t}"), "--column NE"),
    "eleventh column": (NER, vertical(NER, CONLLU + "\t_\t{t}"), "--column 11"),
    "CoNLL-U Plus": (POS, "# global.columns = ID FORM UPOS\n" + vertical(POS, "{i}\t{w}\t{t}"), ""),
    "underscores": (POS, inline(POS, "{}_{}"), ""),
    "underscores, as slash": (POS, inline(POS, "{}_{}"), "--format slash"),
    "pipes": (NER, inline(NER, "{}|X|{}"), ""),
    "sentence in a row": (
        NER,
        "id,words,labels\n" + by_sentence(NER, lambda w, t: f"s,{' '.join(w)},{' '.join(t)}"),
        "",
    ),
    "sentence in a row, no header": (POS, by_sentence(POS, lambda w, t: f"{' '.join(w)}\t{' '.join(t)}"), ""),
    "sentence in a row, under a title": (
        NER,
        "My corpus\n\nwords,labels\n" + by_sentence(NER, lambda w, t: f"{' '.join(w)},{' '.join(t)}"),
        "",
    ),
    "unnamed id, with a gap": (NER, vertical(NER, "{n},{w},{t}", after="").replace("1,to", "\n1,to"), ""),
    "id that starts again in each document": (
        POS,
        "doc_id,sentence_id,token,upos\n" + vertical(POS, "d{n},1,{w},{t}", after=""),
        "",
    ),
    "the same, with an unfamiliar name": (
        POS,
        "source,sentence_id,token,upos\n" + vertical(POS, "x{n}y,1,{w},{t}", after=""),
        "",
    ),
    "the same, with only blank lines": (POS, "sentence_id,token,upos\n" + vertical(POS, "1,{w},{t}"), ""),
    "the same, with only token numbers": (POS, "sent_id,n,token,upos\n" + vertical(POS, "1,{i},{w},{t}", after=""), ""),
    "the same, on first rows alone": (
        POS,
        "sentence_id,token,upos\n" + vertical(POS, ",{w},{t}", "1", after=""),
        "",
    ),
    "document on each row, sentence on the first": (
        POS,
        "sentence_id,doc,token,upos\n" + vertical(POS, ",d,{w},{t}", "{n}", after=""),
        "",
    ),
    "empty last column": (POS, vertical(POS, "{w}\t{t}\t"), ""),
    "CoNLL-U with a column for each predicate": (
        POS,
        "".join(
            vertical([s], "{i}\t{w}\t_\t{t}\t_\t_\t0\troot\t0:r{i}\t_" + "\t_" * (3 + n)) for n, s in enumerate(POS)
        ),
        "",
    ),
    "the same, where some have none": (
        POS,
        "".join(
            vertical([s], "{i}\t{w}\t_\t{t}\t_\t_\t0\troot\t0:r{i}\t_" + "\tA0" * 2 * n) for n, s in enumerate(POS)
        ),
        "",
    ),
    "lists": (NER, "tokens,tags\n" + by_sentence(NER, lambda w, t: f'"{w}","{t}"'), ""),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_it_is_read_and_the_output_lines_up(cli, name):
    corpus, content, flags = LAYOUTS[name]
    Path("f").write_text(content)
    found = cli.jsonl("f -t f --baseline -m m", flags)
    assert [list(zip(s["words"], s["tags"], strict=True)) for s in found] == corpus
    assert cli("f -m m -o -").out == content and cli.metrics("f -m m")["accuracy"]["all"] == 1


def test_the_log_shows_the_reading_and_names_a_rival(cli):
    Path("train.tsv").write_text("".join(f"{i}\t{w}\tP{i % 2}\t{t}\n" for s in NER for i, (w, t) in enumerate(s, 1)))
    err = cli("train.tsv -t train.tsv --baseline").err
    assert "train.tsv: word in column 2 (Ada), tag in column 4 (B-PER)" in err and "(P1), give --column 3" in err


def test_a_model_finds_its_columns_in_other_layouts(cli):
    Path("train").write_text(vertical(POS, "{i}\t{l}x\t{w}\t{t}"))
    cli("train -t train --word_column 3 --baseline -m m")
    for given, filled in [
        ("{i}\t{l}x\t{w}\t_", "{i}\t{l}x\t{w}\t{t}"),
        ("{i}\t{l}x\t{w}", "{i}\t{l}x\t{w}\t{t}"),
        ("{w}\tother\tB-X\t{t}", "{w}\tother\tB-X\t{t}"),
        ("{i}\t{w}", "{i}\t{w}\t{t}"),
        ("{w}", "{w}\t{t}"),
    ]:
        Path("input").write_text(vertical(POS, given))
        assert cli("input -m m -o -").out == vertical(POS, filled)


def test_flags_for_the_training_layout_do_not_harm_a_raw_input(cli):
    Path("train").write_text(vertical(NER, "{t}\t{w}"))
    Path("input").write_text(vertical(NER, "{w}"))
    assert cli("input -t train --column 1 --word_column 2 --baseline -o -").out == vertical(NER, "{w}\t{t}")


def test_a_key_that_only_entities_have_means_outside_elsewhere(cli):
    Path("f").write_text(vertical(NER, CONLLU + "\tNE={t}").replace("NE=O", "_"))
    Path("raw").write_text(vertical(NER, CONLLU + "\t_"))
    assert cli("raw -t f --column NE --baseline -m m -o -").out == vertical(NER, CONLLU + "\tNE={t}")
    assert cli("raw -m m -o -").out == vertical(NER, CONLLU + "\tNE={t}")


def test_numpys_lists_may_span_lines(cli):
    Path("f").write_text("tokens,ner_tags\n\"['a' \"\"it's\"\"\n 'b']\",[0 1 2]\n['c' 'd'],[1 0]\n")
    assert cli.jsonl("f -t f --baseline") == [
        {"words": ["a", "it's", "b"], "tags": ["0", "1", "2"]},
        {"words": ["c", "d"], "tags": ["1", "0"]},
    ]


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("(S (NP (DT The) (NN train)) (VP (VBD left)))\n", "", "bracketed trees"),
        ("( (S\n    (NP (PRP We))\n    (VP (VBD ran))))\n", "", "bracketed trees"),
        ("[ The/DT train/NN ]\nleft/VBD\n", "", "chunk brackets"),
        (vertical(NER, "{t}\tw[0]={w}\tpos[0]=X"), "", "CRFsuite"),
        ("#FORMAT=WebAnno TSV 3.3\n\n1-1\t0-3\tThe\tDT\n", "", "WebAnno"),
        ("T1\tPER 0 3\tAda\n", "", "brat"),
        ('<s><w pos="DT">The</w></s>\n', "", "XML"),
        (
            '{"tokens": ["a", "b"], "tags": ["X", "Y"]}\n{"tokens": ["a"], "tags": ["X", "Y"]}',
            "",
            "line 2: the sentence has 1",
        ),
        ("words,tags\na b,X Y\nc d,X Y\nc d e,X Y\n", "", "line 4: the sentence has 3 words but 2 tags"),
        (vertical(NER, "{w} {t}").replace("York", "New York"), "", "line 11: expected 2 columns"),
        ("word,tag\na,X\n", "--column label", "the columns are word, tag"),
        ("a\tX\n", "--column 1 --word_column 1", "that is the word"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(cli, content, flags, message):
    Path("f").write_text(content)
    assert message in cli.fails("f -t f --baseline", flags)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (vertical(NER, "{i}\t{w}\t{t}"), "--word_column 1", "the words count up"),
        (vertical(NER, "{t}\t{w}"), "--word_column 1", "the words look like tags"),
        (vertical(POS * 2, "{t}\t{w}{n}"), "--word_column 1", "more tags than words"),
        (vertical(POS, "{w}\t{t}\t{l}"), "--column 3", "another spelling of the words"),
        (vertical(POS, CONLLU + "\t_"), "", "only the one tag X"),
        ("I like it a lot\tpos\nNot for me at all\tneg\n" * 3 + "What a day\tpos\n", "", "whole sentences"),
        (vertical(NER, "{w}\t{t}").replace("\tO", "\t"), "", "only the spans are tagged"),
        (inline(POS, "{}\\{}") + "a/X\n", "--format slash", "tags attached"),
    ],
)
def test_an_absurd_reading_gets_a_warning(cli, content, flags, message):
    Path("f").write_text(content)
    warnings = [line for line in cli("f -t f --baseline", flags).err.splitlines() if line.startswith("Warning")]
    assert any(message in line for line in warnings)


@pytest.mark.parametrize(
    "content",
    [
        "Dogs bark .\nCats purr .\n\nBirds sing .\nFish swim .\n\nCows moo .\nHens cluck .\n",
        "Hello, text\nthe dog ran, the cat sat\nhe said, she left\n",
        "text , words are here\nand so , on we go\n",
    ],
)
def test_sentences_that_resemble_a_table_lose_no_word(cli, content):
    Path("train").write_text(vertical(POS, "{w}\t{t}"))
    Path("f").write_text(content)
    words = [sentence["words"] for sentence in cli.jsonl("f -t train --baseline") if sentence["words"]]
    assert words == [line.split() for line in content.splitlines() if line]
    assert "dev data" not in cli("f -t train --baseline").err


def test_a_few_symbols_may_be_words(cli):
    rng = random.Random(0)
    for words, tags in (("ACGT", ["exon", "intron", "start", "stop", "utr"]), ("123", "CH"), ("x", "AB_")):
        corpus = [[(rng.choice(words), rng.choice(tags)) for _ in range(9)] for _ in range(9)]
        Path("f").write_text(vertical(corpus, "{w}\t{t}"))
        assert [sentence[1:-1] for sentence in TaggedCorpus("f")] == corpus


# One corpus in random layouts

SENTENCES = [sentence[1:-1] for sentence in TaggedCorpus(SAMPLE / "ensup")]
HEADERS = [
    {"w": "word", "t": "tag", "i": "index", "n": "sentence_id", "l": "lemma", "c": "note"},
    {"w": "Token", "t": "Entity", "i": "ID", "n": "Sentence #", "l": "Lemma", "c": "Source"},
    {"w": "Wort", "t": "Wortart", "i": "Nr", "n": "Satz", "l": "Grundform", "c": "Quelle"},
]


def retagged(rng, sentence, style):
    spans = [
        f"{'BI'[i > 0 and sentence[i - 1][1] == t]}-{t}" if t in "NJ" else "O" for i, (_, t) in enumerate(sentence)
    ]
    tags = {
        "upper": [f"{t}P" if t.isalpha() else t for _, t in sentence],
        "lower": [f"{t.lower()}x" if t.isalpha() else t for _, t in sentence],
        "numbers": [str(ord(t[0]) % 13) for _, t in sentence],
        "spans": spans,
    }[style]
    return [(word, tag) for (word, _), tag in zip(sentence, tags, strict=True)]


def random_layout(rng, corpus):
    separator, header = rng.choice("\t ,;"), rng.choice([None, None, *HEADERS])
    columns = ["w", "t", *(column for column in "inc" if rng.random() < 0.4)]
    rng.shuffle(columns)
    if rng.random() < 0.2:  # a lemma comes after its word
        columns.insert(rng.randint(columns.index("w") + 1, len(columns)), "l")
    has_breaks = not {"i", "n"} & set(columns) or rng.random() < 0.5
    comment = rng.choice(["", "", "# sent_id = {}", "# id {} web", '<s id="{}">', "#doc{}"]) if has_breaks else ""

    def line(cells):
        if separator in "\t ":
            return separator.join(cells) + "\n"
        out = io.StringIO()
        csv.writer(out, delimiter=separator, lineterminator="\n").writerow(cells)
        return out.getvalue()

    lines = (
        [line([header[column].replace(" ", "_" if separator == " " else " ") for column in columns])] if header else []
    )
    first_index, id_style = rng.randrange(2), rng.choice(["{}", "s{}"])
    for n, sentence in enumerate(corpus, 1):
        lines += [comment.format(n) + "\n"] if comment else []
        for i, (word, tag) in enumerate(sentence, first_index):
            cells = {"w": word, "t": tag, "i": str(i), "n": id_style.format(n), "l": word.lower(), "c": "web"}
            lines.append(line([cells[column] for column in columns]))
        lines += ["</s>\n" if comment.startswith("<") else "\n"] if has_breaks else []
    return "".join(lines)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 10))])
def test_a_random_layout_is_read_back_or_gets_a_message(tmp_path, caplog, seed):
    rng, read_back = random.Random(seed), 0
    for _ in range(40):
        style = rng.choice(["upper", "lower", "numbers", "spans"])
        corpus = [retagged(rng, sentence, style) for sentence in rng.sample(SENTENCES, rng.choice([8, 30]))]
        content = random_layout(rng, corpus)
        (tmp_path / "f").write_text(content)
        caplog.clear()
        try:
            found = [sentence[1:-1] for sentence in TaggedCorpus(tmp_path / "f")]
            message = " ".join(record.message for record in caplog.records if record.levelno == logging.WARNING)
        except ChaintagError as error:
            found, message = None, str(error)
        assert found == corpus or "--" in message or "line " in message, content[:300]
        read_back += found == corpus
    assert read_back >= 38


def test_json_lines(cli):
    rows = [
        {"id": n, "tokens": [w for w, _ in s], "pos_tags": [1] * len(s), "ner_tags": [t for _, t in s]}
        for n, s in enumerate(NER)
    ]
    Path("f").write_text("".join(json.dumps(row) + "\n" for row in rows))
    written = [json.loads(line) for line in cli("f -t f --baseline -m m -o -").out.splitlines()]
    assert [{key: row[key] for key in rows[0]} for row in written] == rows and written[2]["spans"][0]["text"] == "Max"
    assert json.loads(cli("f -t f --baseline --column pos_tags -o -").out.splitlines()[2])["pos_tags"] == [1, 1, 1]

    cli("f -m m --output_format jsonl --confidence --nbest 2 -o ours")
    assert [sentence[1:-1] for sentence in TaggedCorpus("ours")] == NER
    assert "nbest" not in cli("ours -m m -o -").out

    Path("raw").write_text('{"tokens": ["Max"]}\n\n{"tokens": []}\n')
    first, blank, empty = cli("raw -m m -o -").out.splitlines()
    assert json.loads(first)["tags"] == ["B-PER"] and (blank, empty) == ("", '{"tokens": []}')


@pytest.mark.parametrize("restarts", [True, False])
def test_a_feature_that_counts_fields_does_not_override_blank_lines(cli, restarts):
    fields = ["author", "title", "journal", "date"] * 2
    rows = [[f"w{n}{i} {i // 2 + 8 * n * (not restarts)} {fields[i // 2]}\n" for i in range(16)] for n in range(5)]
    Path("f").write_text("\n".join(map("".join, rows)))
    assert [len(sentence["words"]) for sentence in cli.jsonl("f -t f --baseline")] == [16] * 5


def test_unnamed_sentence_ids_part_documents_that_blank_lines_part(cli):
    Path("f").write_text(vertical(NER * 2, "{n},{w},{t}", after="").replace("4,Ada", "\n4,Ada"))
    assert len(cli.jsonl("f -t f --baseline")) == 6


@pytest.mark.parametrize("separator", "\t,")
@pytest.mark.parametrize("shares", [(0.5, 0.5), (1, 0.2), (0.2, 1), (0.1, 0.1), (1, 0)])
def test_a_constant_count_of_separators_is_the_width(cli, separator, shares):
    rng = random.Random(0)
    rows = [[(word, f"P{len(word) % 3}", tag) for word, tag in sentence] for sentence in NER * 6]

    def table(kept):
        def line(word, *tags):
            return separator.join([word, *(t * (rng.random() < p) for t, p in zip(tags, kept, strict=True))]) + "\n"

        return "".join("".join(line(*row) for row in sentence) + "\n" for sentence in rows)

    Path("train").write_text(table((1, 1)))
    Path("f").write_text(table(shares))
    cli("-t train --column 2,3 --baseline -m m")
    assert cli("f -m m --keep_tags -o -").out == table((1, 1))


DOCUMENTS = {
    "tokens": [{"id": 7, "tokens": ["Max", "slept"], "ner": ["O", "O"], "meta": {"a": 1}}, {"id": 8, "tokens": []}],
    "text": [{"id": 7, "text": "Max slept", "label": [], "meta": {"a": 1}}, {"id": 8, "text": ""}],
}


@pytest.fixture
def entity_model(cli):
    Path("train").write_text(vertical(NER, "{w}\t{t}"))
    cli("-t train --baseline -m m")


def write_json(rows):
    Path("f").write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.mark.parametrize("key", DOCUMENTS)
@pytest.mark.parametrize("flags", ["--nbest 2", "--output_format jsonl"])
def test_our_own_json_keeps_the_inputs_other_keys(cli, entity_model, key, flags):
    write_json(DOCUMENTS[key])
    first, empty = map(json.loads, cli("f -m m -o -", flags).out.splitlines())
    assert (first["id"], first["meta"], first[key]) == (7, {"a": 1}, DOCUMENTS[key][0][key])
    assert first["tags"] == ["B-PER", "O"] and not {"ner", "label"} & first.keys()  # which would pass for ours
    assert (empty["id"], empty["words"]) == (8, [])


def test_each_sentence_of_a_document_has_its_id_and_the_first_has_its_text(cli, entity_model):
    write_json([{"id": 7, "text": "Max slept. Ada rode."}])
    assert [(row["id"], "text" in row) for row in cli.jsonl("f -m m")] == [(7, True), (7, False)]


@pytest.mark.parametrize("key", DOCUMENTS)
@pytest.mark.parametrize("place", [0, 600])
def test_a_record_with_nothing_to_tag_passes_through_but_is_not_trained_on(cli, entity_model, key, place):
    odd = [{"id": 1, key: None}, {"id": 2}, {"id": 3, key: 5}, {"id": 4, key: ["a", None] if key == "tokens" else {}}]
    rows = [DOCUMENTS[key][0]] * 600
    write_json([*rows[:place], *odd, *rows[place:]])
    run = cli("f -m m -o -")
    assert list(map(json.loads, run.out.splitlines()))[place : place + 4] == odd and run.out.count("\n") == 604
    warning = f"4 records have a fault, and are passed through; the first is on line {place + 1}: expected an object"
    assert warning in run.err
    assert [row["id"] for row in cli.jsonl("f -m m")][place : place + 4] == [1, 2, 3, 4]
    assert warning in cli("-t f --baseline -m new").err
    write_json([*rows[:4], *odd])
    assert "line 5: expected an object" in cli.fails("train -t f")


def test_the_log_names_the_keys_of_json(cli, entity_model):
    write_json(DOCUMENTS["tokens"])
    assert 'word in "tokens" (Max), tag in "ner" (O)' in cli("f -m m").err
    write_json(DOCUMENTS["text"])
    assert 'word in "text" (Max), tag in "label" (O)' in cli("f -m m").err


@pytest.mark.parametrize(
    ("header", "row", "advice"),
    [
        ("", "{w}\tP{i}\t{t}", "--features 2"),
        ("word\tlemma\tpos\ttag\n", "{w}\t{l}\tP{i}\t{t}", "--features pos"),
        ("", "{w}\t{l}\t{t}", None),
        ("doc_id\tword\ttag\n", "d{n}\t{w}\t{t}", None),
        ("", "{w}\t(S{i}*\t{t}", None),
        ("word\tdeprel\ttag\n", "{w}\tr{i}\t{t}", None),
        ("word\tfine\ttag\n", "{w}\tx{t}\t{t}", None),
        ("word\ttag\tlater\n", "{w}\t{t}\tP{i}", None),
        ("", "{i}\t{w}\t{l}\tX{i}\t{t}\tA={i}\t0\troot\t_\t_", None),
    ],
)
def test_only_a_column_that_is_safe_and_useful_is_suggested(cli, header, row, advice):
    Path("f").write_text(header + vertical(NER, row))
    err = cli("f -t f --baseline").err
    assert f"{advice}\n" in err if advice else "--features" not in err


@pytest.mark.parametrize(("line", "is_prose"), [("Max rode to York.", True), ("Max rode to York .", False)])
def test_untokenised_prose_gets_a_hint(cli, entity_model, line, is_prose):
    Path("f").write_text(line + "\n")
    assert ("--format text" in cli("f -m m").err) == is_prose


def test_a_model_of_words_with_their_punctuation_needs_no_hint(cli):
    Path("train").write_text("Ann/A Lee./A Tides./T ./T\n")
    Path("f").write_text("Ann Lee. Ferries.\n")
    assert "--format text" not in cli("f -t train --baseline").err


@pytest.mark.parametrize("opening", ["```jsonl", "// exported today"])
def test_json_objects_under_some_other_line_are_not_taken_for_prose(tmp_path, opening):
    (tmp_path / "f").write_text(opening + "\n" + '{"tokens": ["a", "b"], "tags": ["X", "Y"]}\n' * 3)
    with pytest.raises(ChaintagError, match="line 1: this line is not JSON"):
        TaggedCorpus(tmp_path / "f")
