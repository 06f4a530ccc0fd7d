"""Reading and writing files, however they were saved."""

import gzip
import io
import random
import unicodedata

import conllu
import pytest

from chaintag import ChaintagError
from chaintag.features.word_vectors import read_vectors
from chaintag.formats import source, writer
from chaintag.formats.base import Record, Tagged
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.reader import Reader
from corpus import TaggedCorpus

SENTENCES = [[("Zoë", "N"), ("likes", "V"), ("cafés", "N"), (",", "PUNCT"), ("too", "R")], [("We", "P"), ("nap", "V")]]


def lines(row, gap=""):
    return "".join("".join(row(i, w, t) + "\n" for i, (w, t) in enumerate(s, 1)) + gap + "\n" for s in SENTENCES)


CLEAN = {
    "slash": "".join(" ".join(map("/".join, s)) + "\n" for s in SENTENCES),
    "vertical": lines(lambda i, w, t: f"{w}/{t}"),
    "hashes": "###/###\n" + lines(lambda i, w, t: f"{w}/{t}", "###/###"),
    "tabs": lines(lambda i, w, t: f"{w}\t{t}"),
    "quoted tabs": lines(lambda i, w, t: f'"{w}"\t"{t}"'),
    "remarks": "word,tag,remark\n" + lines(lambda i, w, t: f'"{w}",{t},seen', ",,seen"),
    "spaces": lines(lambda i, w, t: f"{w} x {t}"),
    "commas": "word,tag\n" + lines(lambda i, w, t: f'"{w}",{t}', ","),
    "bare commas": lines(lambda i, w, t: f'"{w}",{t}', ","),
    "semicolons": "My corpus;;\n;;\nTag;Note;Word\n" + lines(lambda i, w, t: f"{t};;{w}", ";;"),
    "titled tabs": "My corpus\nword\ttag\n" + lines(lambda i, w, t: f"{w}\t{t}", "\t"),
    "numbered": "Sentence #,Word,POS\n"
    + "".join(f'{f"S{n}" * (not i)},"{w}",{t}\n' for n, s in enumerate(SENTENCES) for i, (w, t) in enumerate(s)),
    "conllu": "# text = Zoë\n" + lines(lambda i, w, t: f"{i}\t{w}\t_\t{t}" + "\t_" * 6),
}
SAVED = {
    "utf-8": str.encode,
    **{name: lambda s, name=name: s.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "cr": lambda s: s.replace("\n", "\r").encode(),
    "no last newline": lambda s: s.rstrip("\n").encode(),
    "blank lines": lambda s: ("\n\n" + s.replace("\n\n", "\n\n \n\n") + "\n\n").encode(),
    "padding": lambda s: (" " + s.replace("\n", " \n ")).encode(),
    "doubled spaces": lambda s: s.replace(" ", "  ").encode(),
    "trailing tabs": lambda s: s.replace("\n", "\t\n").encode(),
    "ctrl-z": lambda s: s.encode() + b"\x1a",
    "gzip": lambda s: gzip.compress(s.encode("utf-16")),
}


@pytest.fixture
def read(tmp_path):
    def read(content, hints=(), **read_options):
        (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
        records = Reader(tmp_path / "f", ReadOptions(**read_options)).records(ModelHints(hints))
        return [list(zip(r.words, r.tags or [None] * len(r.words), strict=True)) for r in records if r.words]

    return read


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("clean", CLEAN)
def test_however_it_was_saved(read, clean, saved, monkeypatch):
    monkeypatch.setattr(source, "_CHUNK", 33)  # so that characters and line ends straddle blocks
    assert read(SAVED[saved](CLEAN[clean])) == SENTENCES


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("clean", CLEAN)
def test_utf16_with_no_byte_order_mark_must_be_named(read, clean, encoding):
    with pytest.raises(ChaintagError, match="give --encoding utf-16"):
        read(CLEAN[clean].encode(encoding))
    assert read(CLEAN[clean].encode(encoding), encoding=encoding) == SENTENCES


@pytest.mark.parametrize("clean", CLEAN)
def test_output_lines_up_with_the_input(cli, tmp_path, clean):
    (tmp_path / "f").write_text("\n" + CLEAN[clean], encoding="utf-8")
    out = cli("f --train f --baseline -o -").out
    assert out.replace('"', "") == "\n" + CLEAN[clean].replace('"', "")


@pytest.mark.parametrize(
    ("content", "sentences"),
    [
        (
            "Add/V 1/2/C and/or/C her/PRP$ //S",
            [[("Add", "V"), ("1/2", "C"), ("and/or", "C"), ("her", "PRP$"), ("/", "S")]],
        ),
        (
            "10\xa0000/C a\u2028b/N c\x85d/N e\ff/N",
            [[("10\xa0000", "C"), ("a\u2028b", "N"), ("c\x85d", "N"), ("e\ff", "N")]],
        ),
        ("_EOS_WORD_/N _OOV_/V _BOS_WORD_/J", [[("_EOS_WORD_", "N"), ("_OOV_", "V"), ("_BOS_WORD_", "J")]]),
        ("a/X\tb/Y\nc/X\td/Y\n", [[("a", "X"), ("b", "Y")], [("c", "X"), ("d", "Y")]]),
        ("Yes/U\nNo/U\n", [[("Yes", "U")], [("No", "U")]]),
        ("a/X b/Y\n\ufeffc/X d/Y", [[("a", "X"), ("b", "Y")], [("c", "X"), ("d", "Y")]]),
        (
            "# id = 1\n#sun\tO\nNew Town\tB-LOC\n\n#\tO\n1/2\tO",
            [[("#sun", "O"), ("New Town", "B-LOC")], [("#", "O"), ("1/2", "O")]],
        ),
        ('"\tQ\nsaid\t\tV\n"\tQ\n', [[('"', "Q"), ("said", "V"), ('"', "Q")]]),
        ("-DOCSTART- -X- O\n\nLima NNP I-LOC\nslept VBD O\n", [[("Lima", "I-LOC"), ("slept", "O")]]),
        ('word;tag\n"""";Q\n";";S\n', [[('"', "Q"), (";", "S")]]),
        (
            "1-2\tcan't"
            + "\t_" * 8
            + "\n1\tca n\t_\tAUX"
            + "\t_" * 6
            + "\n1.1\tgo"
            + "\t_" * 8
            + "\n2\t_\t_\tSYM"
            + "\t_" * 6,
            [[("ca n", "AUX"), ("_", "SYM")]],
        ),
    ],
)
def test_awkward_tokens_through_the_command_line(cli, tmp_path, content, sentences):
    (tmp_path / "f").write_bytes(content.encode())
    assert [list(zip(s["words"], s["tags"], strict=True)) for s in cli.jsonl("f --train f --baseline")] == sentences


@pytest.mark.parametrize(
    "content",
    [
        "Dogs bark .\nCats purr .\n",
        "one , two\nthree , four\n",
        "Hello, world\nWell, yes\n",
        "a b\n\nc d\n",
        "1 2 3\n3 2 1\n" * 30 + "\n",
        "7\tthe dog barks\n8\tthe cat purrs\n",
        "I saw IBM\nWe saw it\nSo it goes",
    ],
)
def test_short_raw_sentences_are_not_taken_for_columns(read, content):
    assert read(content, {".", "N", "I"}) == [
        [(w, None) for w in line.split()] for line in content.splitlines() if line
    ]


def test_spaced_columns_with_lower_case_tags(read):
    assert read("The at\ndog nn\nran vbd\n\n" * 7) == [[("The", "at"), ("dog", "nn"), ("ran", "vbd")]] * 7


def test_raw_words_one_to_a_line(read, caplog):
    assert read("Dogs\nbark\n\nCats\n") == [[("Dogs", None), ("bark", None)], [("Cats", None)]]
    assert read("Dogs\tN\nbark\nand\t\npurr\tV\n") == [[("Dogs", "N"), ("bark", None), ("and", None), ("purr", "V")]]
    assert caplog.text.count("partly tagged") == 1 and "line 2" in caplog.text


def test_a_slash_in_raw_text_splits_only_before_a_known_tag(read, tmp_path, caplog):
    raw = "see http://a.org/x and/or the dog/N that ran off today\n"
    assert read(raw, {"N"})[0][1:5] == [("http://a.org/x", None), ("and/or", None), ("the", None), ("dog", "N")]
    assert read(raw, format="slash")[0][2] == ("and", "or")
    (tmp_path / "tagged").write_text("cat\tN\n")
    with caplog.at_level("INFO"):
        corpus = TaggedCorpus(tmp_path / "f", tmp_path / "tagged")  # the tags come from a later file
    assert corpus.tagset[:-2] == ["N"] and "dog" in corpus.vocab and corpus.vocab[0] == "see"
    assert "2 tokens with a slash were left whole" in caplog.text


def test_choosing_the_column(read):
    assert read("a\tX\tY\n", column="2") == [[("a", "X")]]
    row = "1\ta\t_\tNOUN\tNN\tCase=Nom\t_\t_\t_\t_\n"
    assert [read(row, column=c)[0][0][1] for c in (None, "xpos", "feats")] == ["NOUN", "NN", "Case=Nom"]


def test_a_model_remembers_its_conllu_column(cli, tmp_path):
    row = "1\ta\t_\tNOUN\t{}\t_\t_\t_\t_\t_\n\n"
    (tmp_path / "train").write_text(row.format("NN"))
    (tmp_path / "new").write_text(row.format("_"))
    cli("train -t train --column xpos --baseline -m m")
    assert cli("new -m m -o -").out == row.format("NN")
    (sentence,) = conllu.parse(cli("new -m m -o - --confidence").out)
    assert sentence[0]["misc"] == {"Confidence": "1.0000"}


def test_encodings(read, caplog):
    assert read("žluť/A kůň/N".encode("iso-8859-2"), encoding="iso-8859-2") == [[("žluť", "A"), ("kůň", "N")]]
    assert read("é/A a/B\n".encode() + b"\x93\x81/Q a/B\n") == [[("é", "A"), ("a", "B")], [("“\x81", "Q"), ("a", "B")]]
    assert read("été".encode() + b"\xeb/N") == [[("étéë", "N")]]
    assert "line 2" in caplog.text and "--encoding" in caplog.text


def test_words_are_looked_up_in_nfc_and_written_as_they_came(cli, tmp_path):
    decomposed = unicodedata.normalize("NFD", "café")
    (tmp_path / "train").write_bytes("café/N a/D a/D".encode())
    (tmp_path / "new").write_bytes(f"{decomposed} a".encode())
    assert cli("new -t train --baseline -o -").out == f"{decomposed}/N a/D\n"


@pytest.mark.parametrize(
    ("content", "read_options", "message"),
    [
        ("1\ta" + "\t_" * 8 + "\n2\tb" + "\t_" * 8 + "\n3\tc\t_\n", {}, "line 3: CoNLL-U has 10 columns"),
        ("1\ta" + "\t_" * 8 + "\n1\tb" + "\t_" * 8, {}, "line 2: expected word number 2"),
        ("1 a" + " _" * 8, {}, "line 1: CoNLL-U has 10 columns with tabs"),
        ("a\tX\nb\tY\nc Z\n", {}, "line 3: expected 2 columns with tabs"),
        ("a\tx\tX\nb\ty\tY\nc\tZ\n", {}, "line 3: expected 3 columns"),
        ('word,tag\na,X\n",Y\n', {}, "line 3: bad quoting"),
        ("word,tag\n,,X\n", {}, "line 2: expected 2 columns"),
        ("a\tX\n", {"column": "3"}, "only 2 columns"),
        ("a/X\nb\0c", {}, "line 2: this is a binary file"),
        (b"PK\x03\x04abc", {}, "binary file"),
        ('{"words": ["a"]}\n{"words": ', {}, "line 2: this is not valid JSON"),
        (b"a/X\n\xff/Y", {"encoding": "utf-8"}, "line 2: not valid utf-8"),
        (gzip.compress(b"a/X b/Y\n" * 100, mtime=0)[:-10], {}, "cannot read"),
        ("a b\n" + "x" * 100_001 + " y", {}, "line 2: a token of over 100,000"),
        ("a " * 1_000_001, {}, "over 1,000,000 tokens"),
        ("".join(f"a\t{i}\n" for i in range(2001)), {}, "over 2,000 different tags.*--column"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_broken_file_is_refused_by_line_and_cause(read, content, read_options, message):
    with pytest.raises(ChaintagError, match=message):
        read(content, **read_options)


@pytest.mark.parametrize("name", ["slash", "columns", "conllu"])
@pytest.mark.slow
def test_what_is_written_is_read_back_or_refused(read, name):
    rng, pieces, kept = (
        random.Random(0),
        [*"abcXY" * 8, *'/ #_,"\t\n\xa0é\ufeff1;', "###", "-DOCSTART-", "word", "tag"],
        0,
    )

    def string():
        return "".join(rng.choices(pieces, k=rng.randint(1, 2)))

    for _ in range(1500):
        sentences = [
            [(string(), string() if rng.random() < 0.8 else None) for _ in range(rng.randint(1, 3))]
            for _ in range(rng.randint(1, 2))
        ]
        try:
            text = writer(name)(
                [Record([w for w, _ in s]) for s in sentences], [Tagged([t for _, t in s]) for s in sentences]
            )
        except ChaintagError as error:
            assert "cannot hold" in str(error)
        else:
            kept += 1
            assert read(text, format=name) == sentences
    assert 200 < kept < 1400


@pytest.mark.slow
def test_arbitrary_bytes_give_sentences_or_our_own_error(read, tmp_path):
    rng, outcomes = random.Random(0), set()
    pieces = [bytes([b]) for b in b'ab1X/\t\t  \n\n\r,;"#_\0\xff\xfe\xc3\xa9'] + [
        b"\x1f\x8b",
        b"word,tag\n",
        b"1\ta" + b"\t_" * 8,
        b"###/###",
    ]
    for i in range(3000):
        content = bytearray(rng.choice(list(CLEAN.values())).encode() * (i % 2))
        for _ in range(rng.randint(1, 12)):
            at = rng.randint(0, len(content))
            content[at : at + rng.randint(0, 3)] = rng.choice(pieces) if i % 7 else rng.randbytes(3)
        try:
            sentences = read(bytes(content), format=rng.choice(["auto"] * 3 + ["slash", "columns", "conllu"]))
            assert all(word for sentence in sentences for word, _ in sentence)
            outcomes.add("read")
            read_vectors(tmp_path / "f")
        except ChaintagError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    "content",
    [
        "3 2\nthe\t1\t2\nNew York\t3\t4\nthe\t5\t6\n",
        "3 2\r\nthe 1 2 \r\nNew York 3 4 \r\nthe 5 6 \r\n",
        "the 1.0 2e0\nNew York 3 4\n\nthe 5 6",
    ],
)
def test_lexicon_formats(tmp_path, content):
    (tmp_path / "v").write_bytes(content.encode("utf-8-sig"))
    words, vectors = read_vectors(tmp_path / "v")
    assert words == ["the", "New York"] and vectors.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a 1 2\nb 1\n", "line 2: expected a word and 2 numbers, but found only 1"),
        ("a 1 2\nb 1 x\n", "line 2.*'x' is not a number"),
        ("a 1 x 3\nb 1 2 3\n", "line 1.*'x' is not a number"),
        ("a 1 2\nb 1 nan\n", "line 2.*not finite"),
        ("a 0.1 0.2\nb 0.1 0.2 0.3\nc 0.1 0.2", "line 2.*found more"),
        ("5 2\na 1 2\n", "cut short"),
        ("\n", "no word vectors"),
    ],
)
def test_broken_lexicons(tmp_path, content, message):
    (tmp_path / "v").write_text(content)
    with pytest.raises(ChaintagError, match=message):
        read_vectors(tmp_path / "v")


@pytest.mark.parametrize(
    ("training", "want"),
    [
        (
            "``/Q `/Q n't/R -LRB-/B --/D",
            [
                "Dr. Lee said , `` It is n’t $ 3.50 -LRB- yet -RRB- . ''",
                "Why -- now ?",
                "See ` it ' at https://a.org/x?y=1 or me@a.org .",
            ],
        ),
        (
            "\"/Q don't/V (/B",
            [
                "Dr. Lee said , “ It isn’t $ 3.50 ( yet ) . ”",
                "Why — now ?",
                "See ‘ it ’ at https://a.org/x?y=1 or me@a.org .",
            ],
        ),
    ],
)
def test_prose_is_tokenised_like_the_training_data(cli, tmp_path, monkeypatch, training, want):
    (tmp_path / "train").write_text(training)
    monkeypatch.setattr(
        "sys.stdin",
        io.TextIOWrapper(
            io.BytesIO(
                "Dr.\nLee said, “It isn’t\n$3.50 (yet).” Why—now? See ‘it’ at https://a.org/x?y=1 or me@a.org.".encode()
            )
        ),
    )
    assert [" ".join(s["words"]) for s in cli.jsonl("- -t train --baseline --format text")] == want
