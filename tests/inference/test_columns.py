"""--column with a list: one model that fills several columns."""

import json
import signal
from pathlib import Path

import conllu
import made_up
import numpy as np
import pytest
import treebank
from conftest import KINDS, at_step
from pretend_device import pretend
from tiny_encoders import tiny_encoder
from treebank import COLUMNS
from udtools import Validator, udeval

import chaintag
from chaintag import ChaintagError
from chaintag.inference.pipeline import Agreement
from chaintag.layers.encoders import LSTM, SigmoidRNN
from chaintag.layers.transformer import PretrainedEncoder
from corpus import TaggedCorpus

TRAIN, DEV = treebank.sentences(0, 300), treebank.sentences(1, 60)
WORDS = treebank.words(DEV)
QUICK = "--crf --awesome --max_steps 900"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("treebank")
    (folder / "train").write_text(treebank.conllu(TRAIN))
    chaintag.train(folder / "train", column="all", max_steps=2400).save(folder / "model")
    return folder / "model"


@pytest.fixture
def cli(cli):
    Path("train").write_text(treebank.conllu(TRAIN))
    Path("few").write_text(treebank.conllu(TRAIN[:20]))
    Path("dev").write_text(treebank.conllu(DEV))
    return cli


def accuracies(metrics):
    return {name: column["accuracy"]["all"] for name, column in metrics["columns"].items()}


def is_valid(path):
    return Validator(lang="ud", level=2, output=None).validate_files([str(path)]).passed()


def test_all_four_are_filled_and_scored_as_uds_own_tools_would(cli, saved):
    metrics = cli.metrics("dev -m", saved)
    ours = accuracies(metrics)
    assert list(ours) == COLUMNS and min(ours.values()) > 0.8 and ours["feats"] < 1
    assert metrics["accuracy"] == metrics["columns"]["upos"]["accuracy"]
    with open("dev") as gold, open("tagged") as tagged:
        theirs = udeval.evaluate(udeval.load_conllu(gold, "", {}), udeval.load_conllu(tagged, "", {}))
    assert list(ours.values()) == pytest.approx([theirs[name].f1 for name in ("UPOS", "XPOS", "UFeats", "Lemmas")])
    assert is_valid("dev") and is_valid("tagged")
    Path("broken").write_text(Path("tagged").read_text().replace("NOUN", "N"))
    assert not is_valid("broken")


def test_the_gold_columns_play_no_part(cli, saved):
    Path("blank").write_text(treebank.conllu(DEV, blank=COLUMNS))
    assert cli("blank -o - -m", saved).out == cli("dev -o - -m", saved).out


@pytest.mark.slow
def test_each_column_is_in_the_lines_and_the_report(cli, saved):
    Path("dev").write_text(treebank.conllu(DEV).replace("mak\t", "<b>\t"))
    err = cli("dev --report r.html -m", saved).err
    page = Path("r.html").read_text()
    for number, name in enumerate(COLUMNS):
        assert f"{name:5}  Tagging accuracy: all:" in err
        assert page.index(f'href="#column-{number}">{name}</a>') < page.index(f'id="column-{number}">{name}</h1>')
    assert page.count("<h2>Early stopping") == 1
    assert "&lt;b&gt;</td>" in page


def test_the_library_gives_what_the_command_line_does(cli, saved):
    model = chaintag.load(saved)
    tokens = model.annotate(WORDS)
    for sentence, line, tags in zip(tokens, cli.jsonl("dev -m", saved), model.tag(WORDS), strict=True):
        assert {name: [token[name] for token in sentence] for name in COLUMNS} == {name: line[name] for name in COLUMNS}
        assert tags == line["tags"] == line["upos"]
    assert model.tag(WORDS[:1], column="lemma") == [[token["lemma"] for token in tokens[0]]]
    assert chaintag.evaluate(model, "dev") == cli.metrics("dev -m", saved)
    assert sum(model.marginals(WORDS[:1], column="feats")[0][0].values()) == pytest.approx(1, abs=1e-4)
    assert model.nbest(WORDS[:1], 2)[0][0].tags == model.tag(WORDS[:1])[0]
    assert model.annotate([]) == [] and model.annotate([[]]) == [[]]
    with pytest.raises(ChaintagError, match="its columns are upos, xpos, feats, lemma"):
        model.tag(WORDS, column="deprel")
    with pytest.raises(ChaintagError, match="lemmas have no probabilities"):
        model.marginals(WORDS, column="lemma")
    assert chaintag.train("few", column="xpos", kind="baseline").annotate([["."]]) == [[{"xpos": "Stop"}]]


@pytest.mark.parametrize("output_format", ["same", "conllu", "columns", "jsonl"])
def test_raw_text_gets_every_column_and_the_output_reads_back(cli, saved, output_format):
    Path("raw").write_text("".join(" ".join(words) + "\n" for words in WORDS))
    cli("raw -o out --confidence --output_format", output_format, "-m", saved)
    assert accuracies(cli.metrics("out -m", saved)) == dict.fromkeys(COLUMNS, 1.0)
    if output_format == "same":
        assert set(conllu.parse(Path("out").read_text())[0][0]["misc"]) == {
            "Confidence",
            "ConfidenceXpos",
            "ConfidenceFeats",
        }


def test_any_word_gets_a_lemma_that_the_file_can_hold(cli, saved):
    words = ["_OOV_", "_", "#", "e\u0301tga", "a" * 99, "a/b", "😀"]
    Path("raw").write_text(" ".join(words) + "\n")
    (sentence,) = conllu.parse(cli("raw -o - -m", saved).out)
    assert [token["form"] for token in sentence] == words and sentence[0]["lemma"].startswith("_OO")


def test_slash_holds_one_column(cli, saved):
    run = cli("dev -o - --output_format slash -m", saved)
    assert "only upos is written" in run.err and run.out.split()[0] == f"{WORDS[0][0]}/NOUN"
    Path("slash").write_text(run.out)
    assert accuracies(cli.metrics("slash -m", saved)) == dict.fromkeys(COLUMNS) | {"upos": 1.0}


def test_some_of_a_models_columns(cli, saved):
    Path("blank").write_text(treebank.conllu(DEV, blank=COLUMNS))
    token = conllu.parse(cli("blank -o - --column lemma,xpos -m", saved).out)[0][-1]
    assert (token["lemma"], token["upos"], token["xpos"]) == (".", "_", "Stop")
    assert "fills the columns upos,xpos,feats,lemma" in cli.fails("dev --column upos,deprel -m", saved)


def test_given_tags_are_kept_and_the_rest_agree_with_them(cli, saved):
    odd = [[token | {"upos": "NOUN", "lemma": "kept"} for token in sentence] for sentence in DEV]
    Path("odd").write_text(treebank.conllu(odd, blank=["xpos", "feats"]))
    for line in cli.jsonl("odd --keep_tags -m", saved):
        assert set(line["upos"]) == {"NOUN"} and set(line["lemma"]) == {"kept"}
        assert all(feats.startswith("Case=") for feats in line["feats"])


@pytest.mark.parametrize("decoder", ["viterbi", "posterior", "sample"])
def test_a_tokens_tags_were_met_together(saved, decoder):
    def combinations(sentences):
        return {(token["upos"], token["xpos"], token["feats"]) for sentence in sentences for token in sentence}

    model = chaintag.load(saved)
    _, nonsense = made_up.corpus(0, 50)
    words = [[word for word, _ in sentence] for sentence in nonsense]
    assert combinations(model.annotate(words, decoder)) <= combinations(TRAIN)
    model._pipeline.agreement = Agreement()
    assert not combinations(model.annotate(words, decoder)) <= combinations(TRAIN)


def test_unrelated_columns_are_left_free():
    agreement = Agreement()
    agreement.learn(np.random.default_rng(0).integers(20, size=(300, 2)))
    assert not len(agreement.clashes(np.indices((20, 20)).reshape(2, -1).T))


@pytest.mark.parametrize("kind", [*KINDS, "pretrained"])
@pytest.mark.slow
def test_every_kind_on_any_device_saves_and_trains_further(cli, kind):
    flags = KINDS.get(kind, f"--pretrained {tiny_encoder('wordpiece')}")
    with pretend("cuda"):
        trained = cli.metrics("dev -t few --column xpos,upos,lemma -m m --device cuda --max_steps 200", flags)
    assert accuracies(cli.metrics("dev -m m")) == accuracies(trained)
    assert accuracies(trained)["upos"] > 0.5
    Path("more").write_text(
        treebank.conllu(TRAIN[20:30]).replace("Stop", "Dot").replace("\t.\tPUNCT", "\tstop\tPUNCT") * 3
    )
    cli("more -t more -m m --max_steps 300")
    assert chaintag.load("m").annotate([WORDS[0]])[0][-1] == {"xpos": "Dot", "upos": "PUNCT", "lemma": "stop"}


@pytest.mark.parametrize(
    "kind, encoder", [("neural", SigmoidRNN), ("neural-awesome", LSTM), ("pretrained", PretrainedEncoder)]
)
def test_the_columns_share_one_encoder_which_reads_once(cli, monkeypatch, kind, encoder):
    options = {"pretrained": tiny_encoder("wordpiece")} if kind == "pretrained" else {"rnn_dim": 4}
    chaintag.train("few", kind=kind, column=["upos", "xpos"], max_steps=20, **options).save("m")
    model = chaintag.load("m")
    assert sum(isinstance(layer, encoder) for layer in model._pipeline.network.modules()) == 1
    calls, forward = [], encoder.forward
    monkeypatch.setattr(encoder, "forward", lambda *arguments: calls.append(1) or forward(*arguments))
    model.annotate(WORDS)
    assert len(calls) == 1


@pytest.mark.parametrize("flags, step", [("--crf -a -r 4", 3), ("", 3), ("--crf", 13)], ids=["shared", "hmm", "lemmas"])
@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_model(cli, monkeypatch, flags, step):
    command = f"dev -t few --column upos,xpos,lemma --max_steps 200 {flags}"
    whole = cli.metrics(command)
    at_step(monkeypatch, step, lambda: signal.raise_signal(signal.SIGINT))
    cli(command, "-m m", status=130)
    assert accuracies(cli.metrics("dev -m m"))["lemma"] > 0.2 and "never fully trained" in cli("dev -m m").err
    assert cli.metrics(command, "-c m.checkpoint") == whole


@pytest.mark.parametrize("header, separator", [(False, " "), (True, ",")])
@pytest.mark.slow
def test_other_tables(cli, header, separator):
    columns = ["word", "lemma", "xpos", "upos"]
    Path("train").write_text(treebank.table(TRAIN[:60], columns, separator, header))
    Path("dev").write_text(treebank.table(DEV, columns, separator, header))
    names = columns[1:] if header else ["2", "3", "4"]
    scores = accuracies(cli.metrics("dev -t train --column all -m m", QUICK))
    assert list(scores) == names and scores[names[2]] > 0.9

    Path("moved").write_text(treebank.table(DEV, ["word", "upos"], separator, header))
    assert accuracies(cli.metrics("moved -m m")) == dict.fromkeys(names) | {names[2]: scores[names[2]]}
    assert Path("tagged").read_text().split("\n")[-3] == separator.join([".", "PUNCT", ".", "Stop"])
    assert not header or Path("tagged").read_text().startswith("word,upos,lemma,xpos\n")


def test_lemmas_before_their_words_are_doubted(cli):
    Path("train").write_text(treebank.table(TRAIN[:20], ["lemma", "word", "upos"]))
    command = "train -t train --column all --baseline --max_steps 1"
    assert "try --word_column" in cli(command).err and "try --word_column" not in cli(command, "--word_column 2").err


def test_json_lines(cli):
    lines = [{"id": 7, "tokens": [t["word"] for t in s]} | {c: [t[c] for t in s] for c in COLUMNS} for s in TRAIN[:30]]
    Path("train").write_text("".join(json.dumps(line) + "\n" for line in lines))
    cli("train -t train --column xpos,upos --baseline -m m")
    assert [json.loads(line) for line in Path("train.output").read_text().splitlines()] == lines
    Path("raw").write_text('{"tokens": ["."]}\n')
    assert json.loads(cli("raw -m m -o -").out) == {"tokens": ["."], "xpos": ["Stop"], "upos": ["PUNCT"]}


def test_tags_with_chunks(cli):
    def chunked(sentences):
        tags = {"NOUN": "I-NP", "VERB": "B-VP", "PUNCT": "O"}
        rows = [[t | {"chunk": tags[t["upos"]] if i else "B-NP"} for i, t in enumerate(s)] for s in sentences]
        return treebank.table(rows, ["word", "upos", "chunk"], " ")

    Path("train").write_text(chunked(TRAIN))
    Path("dev").write_text(chunked(DEV))
    columns = cli.metrics("dev -t train --column 2,3 -m m", QUICK)["columns"]
    assert columns["3"]["spans"]["f1"] > 0.9 and "spans" not in columns["2"]
    assert cli.jsonl("dev -m m")[0]["3_spans"] == chaintag.load("m").spans(WORDS[:1])[0] != []


def test_all_is_what_the_file_fills_and_a_list_must_be_filled(cli):
    Path("some").write_text(treebank.conllu(TRAIN[:20], blank=["xpos", "lemma"]))
    assert list(accuracies(cli.metrics("dev -t some --column all --baseline"))) == ["upos", "feats"]
    assert (
        list(accuracies(cli.metrics("dev -t few --column all --features lemma --crf -a --max_steps 20"))) == COLUMNS[:3]
    )
    assert "nothing in column xpos" in cli.fails("dev -t some --column upos,xpos")
    Path("one").write_text(treebank.conllu(TRAIN[:20], blank=COLUMNS[1:]))
    assert "columns" not in cli.metrics("dev -t one --column all --baseline -m plain")
    assert "fills one column" in cli.fails("dev -m plain --column upos,xpos")
    assert "--states induces one column" in cli.fails("dev -t few --column upos,xpos --states 3")
    cli("dev -t few --column upos,xpos --crf --max_steps 20 -m two")
    assert "no tags in column xpos" in cli.fails("dev -t some -m two")


def test_files_that_fill_different_columns_and_raw_text(cli):
    Path("a").write_text(treebank.conllu(TRAIN[:150], blank=["xpos"]))
    Path("b").write_text(treebank.conllu(TRAIN[150:], blank=["upos"]))
    Path("raw").write_text("".join(" ".join(words) + "\n" for words in treebank.words(TRAIN[:9])))
    assert min(accuracies(cli.metrics("dev -t raw a b --column upos,xpos", QUICK)).values()) > 0.85


def test_a_program_trains_it_further(cli):
    model = chaintag.train("few", column="upos,xpos", max_steps=20)
    before = accuracies(chaintag.evaluate(model, "dev"))
    model.train(TaggedCorpus("train", column=model.columns), max_steps=600)
    assert accuracies(chaintag.evaluate(model, "dev"))["xpos"] > before["xpos"]
    with pytest.raises(ChaintagError, match="read its corpus with column="):
        model.train(TaggedCorpus("train"))


def test_a_tag_that_agreement_changes_gets_its_own_confidence(cli, saved):
    words = [[word for word, _ in sentence] for sentence in made_up.corpus(0, 50)[1]]
    Path("raw").write_text("".join(" ".join(sentence) + "\n" for sentence in words))
    model, changed = chaintag.load(saved), 0
    lines = cli.jsonl("raw --confidence -m", saved)
    for column, key in [("upos", "confidence"), ("xpos", "xpos_confidence"), ("feats", "feats_confidence")]:
        alone = [best.tags for (best,) in model.nbest(words, 1, column)]
        for line, marginals, own_tags in zip(lines, model.marginals(words, column), alone, strict=True):
            assert line[key] == pytest.approx([p[t] for p, t in zip(marginals, line[column], strict=True)], abs=1e-5)
            changed += line[column] != own_tags
    assert changed > 5


def test_the_recorded_dev_scores_are_those_of_the_columns_in_agreement(cli):
    Path("train").write_text(treebank.conllu(treebank.sentences(0, 6)))
    Path("dev").write_text(treebank.conllu(treebank.sentences(1, 100)))
    columns = cli.metrics("dev -t train --column upos,xpos,feats --crf -m m")["columns"]
    recorded = {score["column"]: score["value"] for score in chaintag.load("m").info["runs"][0]["dev_scores"]}
    assert recorded == {name: pytest.approx(found["accuracy"]["all"]) for name, found in columns.items()}
