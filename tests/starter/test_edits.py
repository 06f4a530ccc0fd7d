"""The code that a student edits is the code that runs, and it survives saving."""

import copy
import json
import os
import pickle
import re
import shutil
from collections import Counter, defaultdict

import numpy as np
import pytest
import torch
from conftest import DATA, FIXTURES, ROOT, python, raw_content
from variants import DEV, TRAIN, WORDS

import chaintag
import hmm
from chaintag import starter
from corpus import TaggedCorpus
from crf import AwesomeCRF, ConditionalRandomField
from eval import viterbi_error_rate
from hmm import HiddenMarkovModel

EDITS = {  # file: (flags, a line's start, what it becomes)
    "hmm.py": ("", "emissions = batch.rows_of_words", "emissions = 0 * batch.rows_of_words"),
    "crf.py": ("--crf", "emissions = self.emission_scores", "emissions = 0 * self.emission_scores"),
    "crf_neural.py": ("--crf -r 4 --max_steps 1500", "unary = paired_scores", "unary = 0 * paired_scores"),
}


@pytest.fixture
def student(tmp_path):
    """A folder with copies of the top-level files, and the package elsewhere."""
    for path in ROOT.glob("*.py"):
        shutil.copy(path, tmp_path)

    def run(*argv, status=0):
        done = python(*argv, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, text=True)
        assert done.returncode == status, done.stderr
        return done

    def tag(flags):
        metrics = json.loads(run("tag.py", "endev", "--metrics", "-", *flags.split()).stdout)
        return (tmp_path / "endev.output").read_text(), metrics["cross_entropy"], metrics["accuracy"]["all"]

    def edit(name, old, new):
        source = (tmp_path / name).read_text("utf-8")
        assert source.count(old) == 1
        (tmp_path / name).write_text(source.replace(old, new), "utf-8")

    run.tag, run.edit = tag, edit
    return run


@pytest.mark.parametrize("name", ["hmm.py", *(pytest.param(name, marks=pytest.mark.slow) for name in list(EDITS)[1:])])
def test_an_edit_shows_in_training_and_after_a_reload(student, cli, tmp_path, name):
    flags, old, new = EDITS[name]
    stock = cli.metrics("endev -t ensup -m stock.pkl", flags)
    stock_tags = (tmp_path / "tagged").read_text()
    student.edit(name, old, new)

    tags, cross_entropy, accuracy = student.tag(f"-t ensup -m edited.pkl {flags}")
    assert tags != stock_tags and abs(cross_entropy - stock["cross_entropy"]) > 0.01
    assert student.tag("-m edited.pkl") == (tags, cross_entropy, accuracy)
    assert student.tag("-m stock.pkl")[2] < stock["accuracy"]["all"] - 0.05  # saved before the edit

    assert f"saved by an edited {name}" in cli("endev -m edited.pkl").err  # by the unedited code
    assert f"from an edited {name}" in cli("--info -m edited.pkl").out


@pytest.mark.slow
def test_an_edited_model_is_not_frozen_in_silence(student, cli):
    cli("-t ensup -m stock.pkl")
    student.edit("hmm.py", "# the forward algorithm", "# a comment changes nothing")
    freeze = "import sys, chaintag; chaintag.load(sys.argv[1], frozen=True)"
    student("-c", freeze, "stock.pkl")

    student.edit("hmm.py", *EDITS["hmm.py"][1:])
    assert "edited hmm.py" in student("-c", freeze, "stock.pkl", status=1).stderr
    assert "edited hmm.py" in student("tag.py", "endev", "-m", "stock.pkl", "--explain", status=2).stderr
    student.tag("-t ensup -m edited.pkl")
    with pytest.raises(chaintag.ChaintagError, match=r"edited hmm\.py"):
        chaintag.load("edited.pkl", frozen=True)
    assert "hmm.py in this folder" in student(ROOT / "tag.py", "endev", "-m", "stock.pkl").stderr


@pytest.mark.slow
def test_a_subclass_in_a_top_level_file_runs_from_the_command_line(student, cli, tmp_path):
    with open(tmp_path / "hmm.py", "a") as file:
        file.write("\nclass Mine(HiddenMarkovModel):\n    def potentials(self, batch):\n")
        file.write("        return super().potentials(batch) * -1.0\n")
    student.edit("tag.py", "else hmm.HiddenMarkovModel", "else hmm.Mine")
    trained = student.tag("-t ensup -m mine.pkl --max_steps 100")
    assert student.tag("-m mine.pkl") == trained and trained[2] < 0.2
    assert "class Mine from the module hmm" in cli.fails("endev -m mine.pkl")


@pytest.mark.parametrize("name", ["tag", "hmm", "crf", "crf_neural", "corpus", "lexicon", "eval", "tagger"])
def test_without_the_package_there_is_one_line(tmp_path, name):
    shutil.copy(ROOT / f"{name}.py", tmp_path)
    run = python("-SE", f"{name}.py", cwd=tmp_path, text=True)
    (line,) = run.stderr.splitlines()
    assert run.returncode and line.startswith(f"{name}.py needs the chaintag package")


def test_the_released_checksums_are_those_of_the_files():
    """After changing one of the three files and its twin in frozen/, copy the new value to starter.py."""
    found = {module: starter.checksum(ROOT / f"{module}.py") for module in starter.RELEASED_CHECKSUMS}
    assert found == starter.RELEASED_CHECKSUMS


def test_a_file_saved_on_windows_is_not_edited(tmp_path):
    (tmp_path / "hmm.py").write_bytes(b"\xef\xbb\xbf" + (ROOT / "hmm.py").read_bytes().replace(b"\n", b"\r\n"))
    assert not starter.is_edited(tmp_path / "hmm.py")


def test_a_method_replaced_in_a_notebook_counts_as_an_edit(monkeypatch):
    model = chaintag.load(FIXTURES / "v3/hmm.pkl")
    before, stock = model.tag(WORDS), HiddenMarkovModel.potentials
    monkeypatch.setattr(hmm.HiddenMarkovModel, "potentials", lambda self, batch: stock(self, batch) * -1.0)
    assert model.tag(WORDS) != before and not model.info["can_be_frozen"]


# Subclasses


class Tuned(HiddenMarkovModel):
    """It has its own constructor, a parameter, and data that training fills in."""

    def __init__(self, corpus, scale):
        self.scale = scale
        super().__init__(corpus.tagset, corpus.vocab)
        self.notes = {"tags": defaultdict(set), "array": np.arange(3), "tensor": torch.ones(2), "one": np.float32(1)}

    def build_layers(self):
        super().build_layers()
        self.bias = torch.nn.Parameter(torch.zeros(len(self.counts.tags)))
        self.endings = Counter()
        self.pattern = re.compile("e$")

    def before_training(self, data, fresh, config):
        self.endings.update(word[-1] for word in data.text.forms)
        super().before_training(data, fresh, config)

    def potentials(self, batch):
        log_a, log_b = self.log_tables_for(batch)
        is_common = torch.tensor([self.endings[word[-1]] > 30 for word in batch.spellings])
        emissions = self.scale * batch.rows_of_words(log_b) + is_common[:, None] * self.bias.log_softmax(0)
        return self.chain(batch, emissions, log_a)


@pytest.fixture(scope="module")
def tuned():
    model = Tuned(TRAIN, scale=0.3)
    model.train(TRAIN, max_steps=600, no_early_stopping=True)
    return model


def reloaded(model, tmp_path):
    model.save(tmp_path / "m.pkl")
    return chaintag.load(tmp_path / "m.pkl")


@pytest.mark.parametrize("how", ["file", "pickle", "copy"])
def test_a_subclass_comes_back_whole(tuned, tmp_path, caplog, how):
    ways = {"file": lambda: reloaded(tuned, tmp_path), "pickle": lambda: pickle.loads(pickle.dumps(tuned))}
    twin = ways.get(how, lambda: copy.deepcopy(tuned))()
    assert type(twin) is Tuned and twin.tag(WORDS) == tuned.tag(WORDS) and not caplog.messages
    assert twin.log_prob(list(DEV)).tolist() == tuned.log_prob(list(DEV)).tolist()
    assert twin.bias.any() and twin.endings == tuned.endings and twin.notes["tags"]["new"] == set()
    assert [type(value) for value in twin.notes.values()] == [type(value) for value in tuned.notes.values()]


def test_a_subclass_is_not_frozen(tuned, tmp_path):
    tuned.save(tmp_path / "m.pkl")
    with pytest.raises(chaintag.ChaintagError, match="subclass Tuned"):
        chaintag.load(tmp_path / "m.pkl", frozen=True)


@pytest.mark.parametrize("method", ["sgd", "em"])
def test_training_uses_a_subclasss_potentials(method):
    class Deaf(HiddenMarkovModel):
        def potentials(self, batch):
            log_a, log_b = self.log_tables_for(batch)
            return self.chain(batch, 0 * batch.rows_of_words(log_b), log_a)

    models = [cls(TRAIN.tagset, TRAIN.vocab) for cls in (HiddenMarkovModel, Deaf)]
    for model in models:
        model.train(TRAIN, method=method, max_steps=300, no_early_stopping=True)
    assert models[1].state.history[-1].training < models[0].state.history[-1].training / 2  # no cost for the words


def test_training_and_scoring_use_a_crfs_own_likelihood():
    class Joint(ConditionalRandomField):
        def log_likelihood(self, potentials, tau):
            return -super().log_likelihood(potentials, tau)

    model = Joint(TRAIN.tagset, TRAIN.vocab)
    assert model.cross_entropy(DEV.text) < 0
    model.train(TRAIN, max_steps=200)
    assert chaintag.evaluate(model, DEV)["accuracy"]["all"] < 0.1


def test_what_a_file_cannot_hold_is_named_and_a_pickle_keeps_it(tmp_path, caplog):
    model = Tuned(TRAIN, scale=1)
    model.corpus, model.late = TRAIN, torch.nn.Linear(1, 1)
    model.train(TRAIN, max_steps=10, save_path=tmp_path / "m.pkl")
    assert "self.late will be neither trained nor saved" in caplog.text and "leaves out self.corpus" in caplog.text
    assert len(pickle.loads(pickle.dumps(model)).corpus) == len(TRAIN)


def test_a_class_that_is_not_imported_is_named_and_not_imported(tuned, cli, tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text("open('ran', 'w')\nclass Theirs: pass")
    monkeypatch.syspath_prepend(tmp_path)
    tuned.save("m.pkl")
    torch.save(raw_content("m.pkl") | {"subclass": "theirs:Theirs"}, "m.pkl")
    assert "class Theirs from the module theirs" in cli.fails("endev -m m.pkl")
    assert not (tmp_path / "ran").exists() and "theirs.Theirs" in cli("--info -m m.pkl").out


def test_an_attribute_in_a_file_runs_nothing(tuned, cli, tmp_path):
    tuned.save("m.pkl")
    harmful = torch.frombuffer(bytearray(b"cos\nmkdir\n(Vran\ntR."), dtype=torch.uint8)
    torch.save(raw_content("m.pkl") | {"attributes": {"scale": harmful}}, "m.pkl")
    assert "damaged" in cli.fails("endev -m m.pkl") and not (tmp_path / "ran").exists()


def test_a_class_that_has_lost_a_parameter_says_so(tmp_path):
    def define(name):
        class Changing(ConditionalRandomField):
            def build_layers(self):
                super().build_layers()
                setattr(self, name, torch.nn.Parameter(torch.zeros(1)))

        return Changing

    first, second = define("first"), define("second")
    first(DEV.tagset, DEV.vocab).save(tmp_path / "m.pkl")
    assert type(first.load(tmp_path / "m.pkl")) is first
    with pytest.raises(chaintag.ChaintagError, match=r"other code than Changing.*parameter first"):
        second.load(tmp_path / "m.pkl")


# Parameters and gradients


@pytest.mark.parametrize("kind", ["hmm", "crf", "crf-awesome", "neural"])
@pytest.mark.parametrize("change", ["data", "held data", "assigned data", "network"])
def test_a_change_to_the_parameters_is_noticed(kind, change):
    model = chaintag.load(FIXTURES / f"v3/{kind}.pkl")
    held = [weights.data for weights in model.parameters()] if change == "held data" else []
    before = model.tag(WORDS)
    for weights in held or (model.network.parameters() if change == "network" else model.parameters()):
        if change == "assigned data":
            weights.data = -weights.data
        else:
            (weights if held else weights.data).mul_(-1)
    assert before != model.tag(WORDS) == copy.deepcopy(model).tag(WORDS)


def test_a_subclass_of_the_feature_crf_is_not_frozen_either():
    class Contrary(AwesomeCRF):
        def potentials(self, batch):
            return super().potentials(batch) * -1.0

    model = Contrary(TRAIN.tagset, TRAIN.vocab)
    model.train(TRAIN, max_steps=300)
    assert model.frozen() is None and chaintag.evaluate(model, DEV)["accuracy"]["all"] > 0.5


@pytest.mark.parametrize(
    "options", [{"kind": "hmm"}, {"kind": "hmm", "order": 2}, {"kind": "crf"}, {"kind": "crf", "objective": "svm"}]
)
def test_gradients_are_expected_counts(options):
    model = chaintag.train(DATA / "icsup", DATA / "icdev", **options)
    (sentence,) = TaggedCorpus(DATA / "icraw")
    log_a = model.log_A  # fetched before the backward pass
    for _ in range(2):
        model.log_forward(sentence).backward()
    table, tag, word = model.trellis(sentence), model.tagset.index, model.vocab.index
    of_bigrams = log_a.grad if log_a.dim() == 2 else log_a.grad.sum(0)
    for (s, t), count in table.transition_counts.items():
        assert of_bigrams[tag(s), tag(t)].item() == pytest.approx(2 * count, abs=1e-3)
    for (t, w), count in table.emission_counts.items():
        assert model.log_B.grad[tag(t), word(w)].item() == pytest.approx(2 * count, abs=1e-3)
    assert model.log_B.grad.sum().item() == pytest.approx(2 * 33, abs=1e-2)
    assert all(weights.grad is not None for weights in model.parameters())

    model.zero_grad()
    assert not model.log_A.grad.any() and all(weights.grad is None for weights in model.parameters())


# What a student may expect to run, and does not


def test_a_subclass_with_the_starters_constructor_trains_from_the_command_line(cli, monkeypatch):
    class Plain(HiddenMarkovModel):
        def __init__(self, tagset, vocab, lexicon=None, unigram=False):
            super().__init__(tagset, vocab, lexicon, unigram)

    monkeypatch.setattr("tag.model_class", lambda args: Plain)
    cli("icdev -t icsup")
    assert "Plain.__init__ must take" in cli.fails("icdev -t icsup --tag_dict")


def test_an_overridden_viterbi_is_used_by_eval_and_named_elsewhere(caplog):
    class Stubborn(HiddenMarkovModel):
        def viterbi_tagging(self, sentence, corpus=None):
            return sentence.of(sentence.words, ["N"] * len(sentence.words))

    model = Stubborn(TRAIN.tagset, TRAIN.vocab)
    model.train(TRAIN, max_steps=10)
    assert viterbi_error_rate(model, DEV) > 0.6
    chaintag.evaluate(model, DEV)
    assert "do not use your viterbi_tagging" in caplog.text


def test_a_parameter_that_training_never_moves_is_named(caplog):
    Tuned(TRAIN, scale=1).train(TRAIN, method="em", max_steps=300)
    assert "left self.bias as it was: only --method sgd" in caplog.text
