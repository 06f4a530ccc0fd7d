"""--features: the other columns of a table."""

from pathlib import Path

import made_up
import pytest
from made_up import table
from pretend_device import pretend
from tiny_encoders import tiny_encoder

import chaintag
from chaintag import ChaintagError
from corpus import TaggedCorpus
from eval import viterbi_error_rate, write_tagging

(_, TRAIN), (_, DEV) = made_up.corpus(0, 300), made_up.corpus(1, 40)
CRF = "--crf --awesome --max_steps 1500"


@pytest.fixture
def trained(cli):
    Path("train").write_text(table(TRAIN, "{w} {c} {t}"))
    Path("dev").write_text(table(DEV, "{w} {c} {t}"))
    cli.log = cli("dev -t train --features 2 -m m", CRF).err
    return cli


def test_a_column_is_learned_from_in_context_and_remembered(trained):
    assert "Warning" not in trained.log and "other columns" not in trained.log
    assert trained.metrics("dev -m m")["spans"]["f1"] > 0.9
    assert trained.metrics("dev -t train dev -m m --max_steps 200")["spans"]["f1"] > 0.9
    assert trained.metrics("dev -t train", CRF)["spans"]["f1"] < 0.5
    assert trained("dev -t train dev --baseline").err.count("--features 2") == 1
    assert "contradicts" in trained("dev -m m --features 3").err
    trained("dev -m m --trellis t.csv --report r.html --nbest 2 --confidence")


@pytest.mark.parametrize("model", ["--crf --awesome --rnn_dim 8", "--pretrained"])
@pytest.mark.slow
def test_the_networks_take_columns_and_names_on_any_device(cli, monkeypatch, model):
    monkeypatch.setattr("chaintag.models.awesome_neural._VOTE_ON_SPANS", 1.0)
    monkeypatch.setattr("chaintag.models.pretrained._VOTE", 1.0)
    Path("f").write_text(table(TRAIN[:60], "{w} {t} {t}"))
    Path("dev").write_text(table(DEV, "{w} {t} {t}"))
    Path("names").write_text(TRAIN[0][0][0] + "\nother")
    encoder = [Path(tiny_encoder("wordpiece"))] if model == "--pretrained" else []
    command = ["dev -t f --features 2 --gazetteer names", model, *encoder]
    assert cli.metrics(*command, "--max_steps 1200")["spans"]["f1"] > 0.9
    with pretend("cuda"):
        cli(*command, "--max_steps 10 --gpu")


def test_it_is_found_in_other_layouts(trained):
    tags = [[tag for _, tag in s[1:-1]] for s in TaggedCorpus("dev.output")]
    predicted = [list(zip([w for w, _ in s], t, strict=True)) for s, t in zip(DEV, tags, strict=True)]
    for row in ("{w} {c}", "{w}\tx\t{c}", "{w},{t},{c}"):
        Path("input").write_text(table(DEV, row))
        found = trained.jsonl("input -m m")
        assert [list(zip(s["words"], s["tags"], strict=True)) for s in found] == predicted
    Path("input").write_text("abcdef NIL\n")
    assert trained.jsonl("input -m m")[0]["words"] == ["abcdef"]
    Path("input").write_text(table(DEV, "{w} {c}"))
    run = trained("input -m m -o -")
    assert "Warning" not in run.err
    assert [line.rpartition(" ")[0] for line in run.out.splitlines()] == table(DEV, "{w} {c}").splitlines()


@pytest.mark.parametrize("content", [table(DEV, "{w} {t}"), table(DEV, "{w}"), table(DEV, "{w}\t_\t{t}"), "a b c\n"])
def test_a_file_that_lacks_it_is_refused(trained, content):
    Path("input").write_text(content)
    assert "lacks the model's --features column 2" in trained.fails("input -m m")


def test_doubtful_columns(trained):
    Path("input").write_text(table(DEV, "{w} {c}S {t}"))
    assert "unlike that of the training data" in trained("input -m m").err
    Path("leaky").write_text(table(TRAIN, "{w}\t{t}\t{t}").replace("B-X\t", "x\t").replace("I-X\t", "x\t"))
    assert "gives away the tags" in trained("leaky -t leaky --features 2", CRF).err
    assert "is the tag" in trained.fails("dev -t train --features 3 --column 3", CRF)
    assert "is the tag" in trained.fails("dev -t train --features 2,3", CRF)
    assert "is the tag" in trained.fails("dev -t train --features 3", CRF)
    assert "is the word" in trained.fails("dev -t train --features 1", CRF)
    assert "lacks" in trained.fails("dev -t train --features 4", CRF)
    assert "--features does not apply" in trained("dev -t train --features 2").err


def test_names_in_a_header_and_in_conllu(cli):
    Path("f.csv").write_text("word,tag,hint\n" + table(TRAIN, "{w},{t},{c}"))
    Path("f.conllu").write_text(table(TRAIN, "{i}\t{w}\t_\t{t}\t{c}" + "\t_" * 5))
    Path("dev.csv").write_text("hint,word,tag\n" + table(DEV, "{c},{w},{t}"))
    Path("dev.conllu").write_text(table(DEV, "{i}\t{w}\t_\t{t}\t{c}" + "\t_" * 5))
    assert cli.metrics("dev.csv -t f.csv --features hint", CRF)["spans"]["f1"] > 0.9
    assert cli.metrics("dev.conllu -t f.conllu --features xpos", CRF)["spans"]["f1"] > 0.9


def test_from_python(trained):
    model = chaintag.train("train", "dev", features=[2], max_steps=1500)
    assert chaintag.evaluate(model, "dev") == trained.metrics("dev -m m")
    rows = [[line.split() for line in block.splitlines()] for block in Path("dev").read_text().strip().split("\n\n")]
    expected = [sentence["tags"] for sentence in trained.jsonl("dev -m m")]
    for key in (2, "2"):
        assert model.tag([[{"word": w, key: c} for w, c, _ in sentence] for sentence in rows]) == expected
    assert model.tag([]) == [] and model.tag([[]]) == [[]]

    corpus = TaggedCorpus("dev", features=2)
    assert viterbi_error_rate(model, corpus) < 0.05
    write_tagging(model, corpus, "out")
    for sentence in (["a"], [{"word": "a"}]):
        with pytest.raises(ChaintagError, match=r"the column '?2"):
            model.tag([sentence])


def test_a_column_in_which_nothing_recurs_gives_nothing_away(cli):
    Path("stems").write_text(table(TRAIN, "{w} {w}x {t}"))
    assert "gives away" not in cli("stems -t stems --word_column 1 --features 2 --max_steps 1", CRF).err
