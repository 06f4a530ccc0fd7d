"""--teacher. Most teachers here are quick CRFs that have seen more tagged text than their students."""

import json
import logging
import re
import signal
from dataclasses import replace
from pathlib import Path

import pytest
import treebank
from conftest import KINDS, SAMPLE, at_step, corpus_of
from tiny_encoders import tiny_encoder

import chaintag
from chaintag import ChaintagError
from chaintag.models.pretrained import PretrainedCRF
from chaintag.training import teacher as labelling
from chaintag.training import trainer

LINES = (SAMPLE / "ensup").read_text().splitlines(keepends=True)
FEW, RAW = LINES[:6], [re.sub(r"/\S+", "", line) for line in LINES[6:]]
STUDENT = "--crf --awesome --max_steps 1500"


@pytest.fixture(scope="module")
def big(tmp_path_factory):
    path = tmp_path_factory.mktemp("teacher") / "big.pkl"
    chaintag.train(SAMPLE / "ensup", save_path=path)
    return path


@pytest.fixture
def cli(cli):
    Path("few").write_text("".join(FEW))
    Path("raw").write_text("".join(RAW))
    Path("dev").write_text((SAMPLE / "endev").read_text())
    return cli


@pytest.fixture
def taught(monkeypatch):
    """The text that each model was trained on."""
    texts, start = [], trainer.Trainer.__init__

    def noting(self, model, corpus, *args):
        texts.append(corpus.text)
        start(self, model, corpus, *args)

    monkeypatch.setattr(trainer.Trainer, "__init__", noting)
    return texts


@pytest.fixture
def quick_teacher(monkeypatch):
    pytest.importorskip("transformers")
    monkeypatch.setattr(PretrainedCRF, "train_config", replace(PretrainedCRF.train_config, fewest_steps=2))
    return tiny_encoder("wordpiece")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_kind_of_student_gains(cli, big, kind):
    flags = KINDS[kind] + " --max_steps 1200" * kind.startswith(("crf", "neural"))
    alone = cli.metrics("dev -t few --baseline")["accuracy"]["all"]
    assert cli.metrics("dev -t few raw", flags, "--teacher", big)["accuracy"]["all"] > alone + 0.15


def test_the_log_ends_with_true_scores_and_sizes(cli, big):
    *_, heading, of_teacher, of_student = cli("dev -t few raw -m s", STUDENT, "--teacher", big).err.splitlines()
    assert heading == "On INPUT, 765 tokens:"
    for line, role, path in ((of_teacher, "Teacher", big), (of_student, "Student", Path("s"))):
        score = chaintag.evaluate(chaintag.load(path, frozen=True), "dev")["accuracy"]["all"]
        size = path.stat().st_size / 1e6
        assert re.fullmatch(rf" +{role} +accuracy {score:.2%} +{size:.1f} MB +[\d,]+ tokens a second", line)
    assert sorted(path.name for path in Path().glob("s*")) == ["s"]


def test_a_teacher_that_has_seen_the_held_out_sentences_says_so(cli, big):
    Path("few").write_text("".join(LINES[1:100]))
    *_, heading, of_teacher, of_student = cli("-t few raw -m s --baseline --teacher", big).err.splitlines()
    assert heading.startswith("On the dev data") and "trained on these" in of_teacher and "trained" not in of_student


def test_given_tags_win_and_dev_data_is_never_labelled(cli, big, taught):
    dev = Path("dev").read_text().splitlines()
    Path("other").write_text("\n".join(dev[50:]))
    Path("dev").write_text("\n".join(dev[:50]))
    Path("part").write_text("The/V ferry/Z left .\n")
    Path("more").write_text(re.sub(r"/\S+", "", "\n".join([*dev, *FEW])))
    log = cli("other --dev dev -t few part raw more --baseline --teacher", big).err
    sentences = list(taught[0])
    assert len(sentences) == len(FEW) + 1 + len(RAW) and "Leaving out 106 raw sentences" in log
    assert sentences[:6] == list(corpus_of(*FEW).text)
    assert sentences[6] == (["The", "ferry", "left", "."], ["V", "Z", "V", "."])
    assert [tags for _, tags in sentences[7:]] == chaintag.load(big).tag([line.split() for line in RAW])
    assert "The teacher lacks some tags" in log


def test_held_out_sentences_are_not_labelled_either(cli, big, taught):
    Path("few").write_text("".join(LINES[:100]))
    cli("-t few raw -m s --teacher", big)
    assert len(taught[0]) == len(LINES) - 10


@pytest.mark.slow
def test_a_student_needs_no_tagged_data_of_its_own(cli, big):
    assert cli.metrics("dev -t raw", STUDENT, "--teacher", big)["accuracy"]["all"] > 0.85
    log = cli("-t raw -m s", STUDENT, "--teacher", big).err
    assert "only be measured against its teacher" in log and "On the teacher's own tags" in log
    assert cli.metrics("dev -m s")["accuracy"]["all"] > 0.85


def test_raw_prose_is_cut(cli, big, taught):
    lines = [line.strip() for line in RAW if re.fullmatch(r"[\w ,]+ \.\n", line)][:40]
    Path("prose").write_text(re.sub(r" ([.,])", r"\1", " ".join(lines)))
    cli("dev -t few prose --baseline --teacher", big)
    cli("dev -t prose --baseline --teacher", big)
    for text in taught:
        assert [words for words, _ in text][-40:] == [line.split() for line in lines] and text.fully_tagged.all()


def test_several_columns(cli, taught):
    sentences = treebank.sentences(0, 260)
    Path("train").write_text(treebank.conllu(sentences[:200]))
    Path("few").write_text(treebank.conllu(sentences[200:205]))
    Path("dev").write_text(treebank.conllu(sentences[205:]))
    Path("raw").write_text("\n".join(map(" ".join, treebank.words(sentences[:200]))))
    cli("-t train --column upos,feats --baseline -m big")

    log = cli("dev -t few raw --column feats,xpos,upos --baseline -m s --teacher big").err
    for name in ("upos", "feats"):
        expected = [[token[name] for token in sentence] for sentence in sentences[:200]]
        assert [tags for _, tags in taught[-1].of_column(name)][5:] == expected
    assert taught[-1].of_column("xpos").raw.sum() == 200 and "does not fill column xpos" in log
    assert re.search(r"Teacher +feats accuracy .* upos accuracy .* xpos none", log)

    for files in ("few raw", "raw"):
        cli("dev -t", files, "--column feats --baseline --fresh -m s --teacher big")
        assert chaintag.load("s").tag(treebank.words(sentences[:1])) == [[token["feats"] for token in sentences[0]]]
        assert "Case=" in Path("dev.output").read_text()
    assert cli.metrics("dev -t raw --baseline --teacher big")["columns"].keys() == {"upos", "feats"}
    assert "has no column xpos" in cli.fails("dev -t raw --column xpos --teacher big")


@pytest.mark.slow
def test_an_encoder_is_fine_tuned_saved_and_used_again(cli, quick_teacher):
    command = ("dev -t few raw --fresh -m small.pkl --baseline --teacher", quick_teacher)
    assert "Saved the teacher to small.teacher.pkl" in cli(*command).err
    assert chaintag.load("small.teacher.pkl").kind == "pretrained" and chaintag.load("small.pkl").kind == "baseline"
    assert "used as it is" in cli(*command).err
    Path("few").write_text("".join(LINES[:7]))
    assert "Saved the teacher" in cli(*command).err

    Path("small.pkl").replace("small.teacher.pkl")
    assert "did not make" in cli.fails(*command) and chaintag.load("small.teacher.pkl").kind == "baseline"


@pytest.mark.slow
def test_an_encoder_teaches_all_but_the_lemmas(cli, quick_teacher):
    sentences = treebank.sentences(0, 40)
    Path("few").write_text(treebank.conllu(sentences[:10]))
    Path("raw").write_text("\n".join(map(" ".join, treebank.words(sentences[10:]))))
    cli("-t few raw --column upos,lemma --baseline --max_steps 10 -m s --teacher", quick_teacher)
    assert chaintag.load("s.teacher").columns == ["upos"] and chaintag.load("s").columns == ["upos", "lemma"]


@pytest.mark.parametrize("model", ["-m s", ""])
@pytest.mark.slow
def test_interruptions_lose_neither_the_teacher_nor_its_labels(cli, quick_teacher, monkeypatch, model):
    monkeypatch.setattr(labelling, "_BLOCK", 500)
    command = ["dev -t few raw --baseline --teacher", quick_teacher]
    cli(*command, "-m whole")

    with monkeypatch.context() as patch:
        at_step(patch, 3, lambda: signal.raise_signal(signal.SIGINT))
        log = cli(*command, model, status=130).err
    command.append(model or f"-m {log.split()[-1]}")

    blocks, tag_block = [], labelling._tags_of_block

    def interrupted_at_the_third(*args):
        blocks.append(args)
        if len(blocks) == 3:
            raise KeyboardInterrupt
        return tag_block(*args)

    monkeypatch.setattr(labelling, "_tags_of_block", interrupted_at_the_third)
    log = cli(*command, status=130).err
    assert "Resuming the interrupted run" in log and "run the same command" in log
    (kept,) = Path().glob("*.taught")
    kept.write_text(kept.read_text() + '\n["cut sho')

    log = cli(*command).err
    assert "used as it is" in log and re.search("an earlier run did 1,0..", log) and len(blocks) == 3 + 5
    assert cli.metrics("dev", command[-1]) == cli.metrics("dev -m whole") and not kept.exists()


@pytest.mark.slow
def test_a_run_with_no_model_leaves_nothing(cli, quick_teacher):
    before = set(Path().iterdir())
    assert "will be kept" in cli("dev -t few raw -o - --baseline --teacher", quick_teacher).err
    assert set(Path().iterdir()) == before


def test_labels_from_another_teacher_are_not_used(cli, big, monkeypatch):
    cli("-t few --baseline -m weak")
    with monkeypatch.context() as patch:
        at_step(patch, 1, lambda: signal.raise_signal(signal.SIGINT))
        cli("dev -t few raw -m s --crf --teacher weak", status=130)
    assert Path("s.taught").exists()
    assert "earlier run" not in cli("dev -t few raw --fresh -m s --baseline --teacher", big).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("dev -t few --teacher BIG", "no raw text"),
        ("dev -t few --teacher some/encoder", "no raw text"),
        ("dev -t raw --teacher some/encoder", "cannot be downloaded"),
        ("dev -t few raw --teacher missing.pkl", "there is no model missing.pkl"),
        ("dev -t few raw --teacher raw", "is not a chaintag model"),
        ("dev -t few raw --states 3 --teacher BIG", "cannot have a --teacher"),
        ("dev -t few raw -m BIG --fresh --teacher BIG", "will not write"),
        ("-t other raw -m s --teacher BIG", "are not those of the training data"),
    ],
)
def test_mistakes_get_one_line(cli, big, flags, message):
    Path("other").write_text("".join(FEW).replace("/", "/x"))
    assert message in cli.fails(*(big if flag == "BIG" else flag for flag in flags.split()))


def test_spans_must_be_marked_alike(caplog):
    teacher = chaintag.train(corpus_of("Ada/B-PER Byron/I-PER left/O Ghent/B-LOC"), kind="baseline")
    with pytest.raises(ChaintagError, match="IOB2 scheme, but the training data in IO"):
        chaintag.train(corpus_of("Ada/I-PER Byron/I-PER left/O", "Ada left"), teacher=teacher)
    chaintag.train(corpus_of("Ada/B-PER Byron/I-PER left/O", "Ada left Ghent too"), kind="baseline", teacher=teacher)
    assert "types that only the teacher has: LOC" in caplog.text


def test_from_python_with_records_and_a_frozen_teacher(tmp_path, caplog):
    def record(name, **more):
        return {"text": f"We met {name} today"} | more

    def labelled(name):
        return record(name, spans=[{"start": 7, "end": 7 + len(name), "label": "PER"}])

    names = ["Ada Byron", "Alan Turing", "Grace Hopper", "Kurt", "Emmy"]
    chaintag.train(list(map(labelled, names)), save_path=tmp_path / "big")
    (tmp_path / "raw").write_text("\n".join(json.dumps(record(name)) for name in names[1:]))
    (tmp_path / "few").write_text(json.dumps(labelled(names[0])))
    teacher = chaintag.load(tmp_path / "big", frozen=True)
    with caplog.at_level(logging.INFO):
        student = chaintag.train([tmp_path / "few", tmp_path / "raw"], kind="baseline", teacher=teacher)
    assert student.tag([["met", "Grace", "Hopper"]]) == [["O", "B-PER", "I-PER"]] and "not saved" in caplog.text


def test_a_teacher_may_cut_text_otherwise_than_its_student():
    teacher = chaintag.train([{"text": "See X-2 and Y-3.", "label": [[4, 5, "A"], [12, 13, "A"]]}] * 9, max_steps=50)
    records = [{"text": "See X and Y.", "label": [[4, 5, "A"], [10, 11, "A"]]}] * 9 + [{"text": "See X, not Y-3."}]
    student = chaintag.train(records, teacher=teacher, max_steps=50)
    assert (teacher.tokenize(["X-2"]), student.tokenize(["X-2"])) == ([[["X", "-", "2"]]], [[["X-2"]]])


def test_dictionaries_of_features():
    def sentence(i, is_tagged):
        return [({"odd": bool(n % 2), "n": str(n)}, "XY"[n % 2] if is_tagged else None) for n in (i, i // 2)]

    teacher = chaintag.train([sentence(i, True) for i in range(20)])
    student = chaintag.train([sentence(0, True), *(sentence(i, False) for i in range(20))], teacher=teacher)
    assert student.tag([[{"odd": True}, {"odd": False}]]) == [["Y", "X"]]


@pytest.mark.slow
def test_a_gazetteer_that_can_be_read_only_once_serves_both(cli, quick_teacher):
    names = [(name for name in ["ferry", "old harbour"])]
    student = chaintag.train(["few", "raw"], teacher=quick_teacher, gazetteer=names, max_steps=50, save_path="s.pkl")
    for model in (student, chaintag.load("s.teacher.pkl")):
        assert [each.names for each in model.gazetteers] == ["ferry\nold harbour"]
