"""The spaCy component."""

import pickle
from pathlib import Path

import made_up
import pytest
import treebank
from conftest import ROOT, SAMPLE, python

import chaintag
from chaintag import ChaintagError

spacy = pytest.importorskip("spacy")
pytest.importorskip("chaintag.spacy")  # a checkout that is not installed has no entry point

TRAIN, DEV = made_up.corpus(0, 200)[1], made_up.corpus(1, 30)[1]
SENTENCES = [[word for word, _ in sentence] for sentence in DEV]


@pytest.fixture(scope="module")
def ner(tmp_path_factory):
    path = tmp_path_factory.mktemp("spacy") / "ner.pkl"
    chaintag.train(TRAIN, save_path=path, max_steps=600)
    return path


def pipeline(path):
    nlp = spacy.blank("xx")
    nlp.add_pipe("chaintag", config={"path": str(path)})
    return nlp


def entities(docs):
    return [[(span.label_, span.text.split()) for span in doc.ents] for doc in docs]


def expected(path, sentences):
    found = chaintag.load(path).spans(sentences)
    assert any(span["end"] - span["start"] > 1 for spans in found for span in spans)
    return [[(span["type"], span["text"].split()) for span in spans] for spans in found]


@pytest.mark.parametrize("space", [" ", " \n\t "])
def test_its_entities_are_the_models_spans(ner, space):
    nlp, texts = pipeline(ner), [space + space.join(words) for words in [*SENTENCES, []]]
    wanted = expected(ner, [*SENTENCES, []])
    assert entities(nlp.pipe(texts, batch_size=7)) == entities(map(nlp, texts)) == wanted
    assert not nlp("").ents


def test_it_batches_and_keeps_to_spacys_sentences(ner, monkeypatch):
    nlp, seen = pipeline(ner), []
    table = nlp.get_pipe("chaintag")._model
    annotate = table.annotate
    monkeypatch.setattr(table, "annotate", lambda text, how: seen.append(text.lengths.tolist()) or annotate(text, how))
    words = [word for sentence in SENTENCES for word in sentence]
    starts = [j == 0 for sentence in SENTENCES for j in range(len(sentence))]
    doc, _ = nlp.pipe([spacy.tokens.Doc(nlp.vocab, words, sent_starts=starts), nlp.make_doc("one more")])
    assert seen == [[*map(len, SENTENCES), 2]]
    assert entities(doc.sents) == expected(ner, SENTENCES)


@pytest.mark.slow
def test_a_saved_pipeline_stands_alone_and_runs_in_two_processes(ner, tmp_path):
    texts, copy = list(map(" ".join, SENTENCES)), tmp_path / "copy.pkl"
    copy.write_bytes(ner.read_bytes())
    nlp = pipeline(copy)
    nlp.to_disk(tmp_path / "saved")
    copy.unlink()
    for other in (pickle.loads(pickle.dumps(nlp)), pipeline(copy).from_bytes(nlp.to_bytes())):
        assert entities(other.pipe(texts)) == expected(ner, SENTENCES)

    code = (
        f"import spacy; nlp = spacy.load({str(tmp_path / 'saved')!r}); nlp('warm');"
        f"print([[(s.label_, s.text.split()) for s in d.ents] for d in nlp.pipe({texts}, n_process=2, batch_size=4)])"
    )
    assert python("-c", code, cwd=ROOT, check=True, text=True).stdout.strip() == str(expected(ner, SENTENCES))


@pytest.mark.slow
def test_a_treebanks_columns(tmp_path):
    (tmp_path / "train").write_text(treebank.conllu(treebank.sentences(0, 60)))
    model = chaintag.train(tmp_path / "train", column="all", max_steps=300, save_path=tmp_path / "m")
    (words,) = treebank.words(treebank.sentences(1, 1))
    doc = pipeline(tmp_path / "m")("  ".join(words))
    columns = [{"upos": t.pos_, "xpos": t.tag_, "feats": str(t.morph) or "_", "lemma": t.lemma_} for t in doc]
    assert columns[::2] == model.annotate([words])[0]
    assert not any(token.tag_ or token.pos_ for token in doc if token.is_space)


def test_other_tags_are_no_universal_ones(tmp_path):
    model = chaintag.train(SAMPLE / "ensup", kind="hmm-awesome", save_path=tmp_path / "m")
    doc = pipeline(tmp_path / "m")("The ferry left")
    assert [[token.tag_ for token in doc]] == model.tag([["The", "ferry", "left"]])
    assert not doc.has_annotation("POS") and not doc.has_annotation("ENT_IOB")


def test_a_bad_path_is_named():
    with pytest.raises(ChaintagError, match="there is no model nowhere"):
        pipeline("nowhere")("text")
    with pytest.raises(ChaintagError, match="not a chaintag model"):
        pipeline(Path(__file__))("text")


@pytest.fixture(scope="module")
def of_running_text(tmp_path_factory):
    """A model of phone numbers, which spaCy cuts apart and our rules do not."""
    path = tmp_path_factory.mktemp("spacy") / "phones.pkl"
    texts = [f"Call {n}-555-{n * 7} or {n} times." for n in range(200, 240)]
    records = [{"text": text, "label": [[5, 17, "PHONE"]]} for text in texts]
    chaintag.train(records, save_path=path, max_steps=400)
    return path


def test_a_model_of_running_text_cuts_it_in_its_own_way(of_running_text):
    nlp = spacy.blank("en")
    nlp.add_pipe("chaintag", config={"path": str(of_running_text)})
    (span,) = nlp("Call 314-555-1592 or 653 times.").ents
    assert (span.text, span.label_, len(span)) == ("314-555-1592", "PHONE", 5)


@pytest.mark.parametrize(("keep_ents", "labels"), [(False, ["PHONE", "PHONE"]), (True, ["VERB", "AREA", "PHONE"])])
def test_earlier_entities_can_be_kept(of_running_text, keep_ents, labels):
    nlp = spacy.blank("en")
    nlp.add_pipe("entity_ruler").add_patterns(
        [{"label": "AREA", "pattern": "314"}, {"label": "VERB", "pattern": "Ring"}]
    )
    nlp.add_pipe("chaintag", config={"path": str(of_running_text), "keep_ents": keep_ents})
    assert [
        span.label_ for span in nlp("Ring me. Call 314-555-1592 or 653 times.\n\nCall 271-555-8281 or 8 times.").ents
    ] == labels


def test_it_has_labels_and_scores(of_running_text, tmp_path):
    nlp = spacy.blank("en")
    assert nlp.add_pipe("chaintag", config={"path": str(of_running_text)}).labels == ("PHONE",)
    gold = {"entities": [(5, 17, "PHONE"), (21, 24, "COUNT")]}
    scores = nlp.evaluate([spacy.training.Example.from_dict(nlp.make_doc("Call 314-555-1592 or 653 times."), gold)])
    assert (scores["ents_p"], scores["ents_r"]) == (1, 0.5)

    chaintag.train([[("a", "D"), ("dog", "N")]], kind="hmm", save_path=tmp_path / "pos")
    nlp = pipeline(tmp_path / "pos")
    example = spacy.training.Example.from_dict(nlp.make_doc("a dog"), {"words": ["a", "dog"], "tags": ["D", "V"]})
    assert nlp.pipe_labels == {"chaintag": ["D", "N"]} and nlp.evaluate([example])["tag_acc"] == 0.5
