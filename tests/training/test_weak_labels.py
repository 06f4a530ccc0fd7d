"""--patterns, as teachers and as rules; --partial; and a ready-made teacher."""

import json
import pickle
import random
import re
from pathlib import Path

import exports
import pytest
import torch
from conftest import KINDS, ROOT
from tiny_encoders import tiny_encoder

import chaintag
from chaintag import ChaintagError
from chaintag.corpora.text import TokenTable
from chaintag.features.patterns import Matcher, read_patterns
from chaintag.layers import embeddings

RNG = random.Random(0)


def words(count, ending):
    return ["".join(RNG.choices("bdfgklmnprst", k=4)) + ending for _ in range(count)]


NAMES = {"PER": [each.title() for each in words(60, "son")], "LOC": [each.title() for each in words(60, "ton")]}
NAMES["DRUG"] = words(60, "ine")
FRAMES = [
    "We met PER today .",
    "They drove to LOC at night .",
    "Then PER took some DRUG .",
    "It rained on the old road .",
]


def corpus(seed, size, names=slice(None)):
    rng = random.Random(seed)
    frames = (rng.choice(FRAMES).split() for _ in range(size))
    return [[(rng.choice(NAMES[w][names]), f"B-{w}") if w in NAMES else (w, "O") for w in frame] for frame in frames]


def without(sentences, *types):
    return [[(word, "O" if tag[2:] in types else tag) for word, tag in pairs] for pairs in sentences]


def untagged(sentences):
    return [[(word, None) for word, _ in pairs] for pairs in sentences]


def write(name, sentences, tagged=True):
    Path(name).write_text("".join(" ".join(f"{w}/{t}" if tagged else w for w, t in s) + "\n" for s in sentences))


def f1(model, sentences, type=None):
    spans = chaintag.evaluate(model, sentences)["spans"]
    return spans["by_type"][type]["f1"] if type else spans["f1"]


LISTED = [{"label": type, "pattern": name} for type, names in NAMES.items() for name in names[:20]]
UNLISTED = corpus(1, 100, slice(20, None))
CODE = {"label": "CODE", "regex": r"[A-Z]{2}-\d+( \d+)?"}


# Matching


def matched(patterns, sentence):
    matcher, tokens = Matcher(read_patterns(patterns)), sentence.split()
    found = matcher(TokenTable.of_words([tokens[:1], tokens[1:]] if tokens[0] == "New" else [tokens]))
    return [(" ".join(tokens[match.start : match.end]), matcher.type_of(match)) for match in found]


@pytest.mark.parametrize(
    ("sentence", "found"),
    [
        ("in New York City today", [("New York City", "CITY")]),
        ("in new york , York and YORK", [("York", "TOWN")]),
        ("New York", [("York", "TOWN")]),  # a sentence ends between them
        ("at St . John ’ s", [("St . John ’ s", "TOWN")]),
        ("take VITAMIN C , vitamin x or Aspirin", [("VITAMIN C", "DRUG"), ("Aspirin", "DRUG")]),
        ("see AB-12 34 , xAB-12 and AB-12x", [("AB-12 34", "CODE")]),
    ],
)
def test_the_longest_match_wins_and_must_fit_the_tokens(sentence, found):
    patterns = [
        {"label": "TOWN", "pattern": "York"},
        {"label": "TOWN", "pattern": "St. John's", "id": "sj"},
        {"label": "STATE", "pattern": "New York"},
        {"label": "CITY", "pattern": [{"TEXT": "New"}, {"lower": "york"}, {"ORTH": "City"}]},
        {"label": "DRUG", "pattern": [{"LOWER": "vitamin"}, {"TEXT": {"REGEX": "^[A-K]$"}}]},
        {"label": "DRUG", "pattern": [{"lower": "aspirin"}]},
        CODE,
    ]
    assert matched(patterns, sentence) == found


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"label": "X", "pattern": [{"POS": "NOUN"}]}', "and not POS"),
        ('{"label": "X", "pattern": [{"lower": "a", "OP": "+"}]}', "and not OP"),
        ('{"label": "X", "pattern": [{"lower": {"IN": ["a"]}}]}', "must be a word"),
        ('{"label": "X", "regex": "("}', "no regular expression"),
        ('{"label": "X", "pattern": ""}', "must be a name"),
        ('{"pattern": "York"}', "expected"),
        ("York", "not JSON"),
        (r'{"label": "X", "regex": "\d"}', "backslash twice"),
        (r'{"label": "X", "regex": "\bYork"}', "backslash twice"),
        ('{"label": "B-LOC", "pattern": "York"}', "name of a type"),
        ('{"label": "X", "pattern": [{}]}', "must be a name"),
    ],
)
def test_a_bad_pattern_is_named_by_its_line(cli, line, cause):
    Path("p").write_text(f"{json.dumps(CODE)}\n\n{line}\n")
    error = cli.fails("endev -t ensup --patterns p")
    assert "line 3" in error and cause in error


# Rules


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("weak") / "m"
    sentences = corpus(0, 200) + [[("We", "O"), ("met", "O"), ("Ada", "B-PER"), ("Lee", "I-PER"), (".", "O")]] * 20
    chaintag.train(without(sentences, "DRUG"), max_steps=1500, save_path=path)
    return path


@pytest.mark.parametrize("frozen", [False, True])
def test_a_match_is_fixed_in_every_result_whether_or_not_the_model_has_its_type(saved, frozen):
    model = chaintag.load(saved, frozen=frozen)
    sentence = ["We", "met", "Ada", "Lee", "AB-1", "2", "road", "."]
    assert model.tag([sentence[:4]]) == [["O", "O", "B-PER", "I-PER"]]
    model.patterns = [CODE, {"label": "LOC", "pattern": "road"}]
    model.patterns += [{"label": "PER", "pattern": "Ada"}]
    model = pickle.loads(pickle.dumps(model))

    (tags,) = model.tag([sentence])
    assert tags[2] == "B-PER" != "I-PER" != tags[3] and tags[4:] == ["B-CODE", "I-CODE", "B-LOC", "O"]
    assert (
        model.tag([sentence], "posterior")[0][4:]
        == [each["tag"] for each in model.explain([sentence])[0][4:]]
        == tags[4:]
    )
    (marginals,) = model.marginals([sentence])
    assert marginals[4]["B-CODE"] == 1 == pytest.approx(sum(marginals[4].values())) and marginals[0]["B-CODE"] == 0
    spans = {span["text"]: span["confidence"] for span in model.spans([sentence], confidence=True)[0]}
    assert spans["AB-1 2"] == spans["road"] == spans["Ada"] == 1
    assert model.tag([[("road", {"O"}), "road"]]) == [["O", "B-LOC"]]  # a given tag comes first
    if not frozen:
        assert all(each.tags[4:7] == tags[4:7] for each in model.nbest([sentence], 3)[0])
    model.patterns = None
    assert "B-CODE" not in model.tag([sentence])[0]


@pytest.mark.parametrize("flags", KINDS.values())
def test_every_kind_of_model_keeps_rules_in_its_own_scheme(cli, flags):
    Path("train").write_text("Ada/PER-U met/O Nora/PER-B J/PER-I Lee/PER-L ./O\n" * 20)
    Path("p").write_text(json.dumps(CODE))
    cli("-t train -m m --patterns p", flags, "" if flags in ("--baseline", "--awesome") else "--max_steps 60")
    assert chaintag.load("m").tag([["AB-1", "met", "AB-1", "2"]])[0][::2] == ["CODE-U", "CODE-B"]


def test_rules_are_added_without_training_and_saved_only_when_asked(cli, saved):
    Path("m").write_bytes(saved.read_bytes())
    Path("p").write_text(json.dumps(CODE))
    Path("q").write_text(json.dumps({"label": "PER", "pattern": "road"}))
    Path("gold").write_text("We/O met/O AB-1/B-CODE ./O\n")
    run = cli("gold -m m --patterns p --report page --metrics - -o tagged")
    assert json.loads(run.out)["spans"]["f1"] == 1 and "lacks" not in run.err and "CODE" in Path("page").read_text()
    assert "new types CODE" in run.err and "Matches of its rules: 1\n" in run.err
    assert Path("m").read_bytes() == saved.read_bytes()
    for name in "pqp":
        cli("-m m --patterns", name)
    assert [each["label"] for each in chaintag.load("m", frozen=True).patterns] == ["CODE", "PER"]
    assert "mark spans" in cli.fails("endev -t ensup --patterns p")


def test_a_regular_expression_sees_the_spacing_however_finely_the_model_cuts():
    model = chaintag.train([{"text": "See X-2 and Y-3.", "label": [[4, 5, "A"], [12, 13, "A"]]}] * 9, max_steps=50)
    assert model.tokenize(["GB12X"]) == [[["GB", "12", "X"]]]
    for pattern in (CODE | {"regex": r"GB\d\dX"}, {"label": "CODE", "pattern": [{"regex": r"^GB\d\dX$"}]}):
        model.patterns = [pattern]
        (found,) = model.spans(["Pay GB12X, not GB 12 X."], format="text")
        assert [span["text"] for span in found if span["type"] == "CODE"] == ["GB12X"]


# Teaching by patterns


def test_patterns_and_raw_text_teach_names_that_are_on_no_list_and_claim_no_score(cli):
    write("raw", corpus(0, 600), tagged=False)
    Path("raw").write_text(Path("raw").read_text().replace(" .", "."))  # as prose
    Path("p").write_text(exports.lines([*LISTED, CODE, {"label": "LOC", "pattern": "Hull"}]))
    for _ in range(2):
        log = cli("-t raw --patterns p --crf -a -m m").err
        assert "No given tags have measured this model" in log and "%" not in log
    model = chaintag.load("m")
    assert min(f1(model, UNLISTED, type) for type in NAMES) > 0.8
    assert [run["dev_scores"] for run in model.info["runs"]] == [[], []]
    assert CODE in model.patterns and len(model.patterns) < 30 and model.tag([["Hull"]]) == [["B-LOC"]]


def test_uncertain_passes_over_given_tags_but_not_guesses_and_an_untouched_choice_is_not_kept(cli):
    raw, gold = corpus(0, 600), corpus(3, 12, slice(40, None))
    write("raw", raw + gold, tagged=False)
    write("gold", gold)
    Path("p").write_text(exports.lines(LISTED))
    cli("-t gold raw --patterns p --crf -a -m m --dev gold")
    for _ in range(2):
        cli("raw -m m --uncertain 1000 -o next.txt")
    distinct = [{tuple(word for word, _ in pairs) for pairs in sentences} for sentences in (raw, gold)]
    assert len(Path("next.txt").read_text().splitlines()) == len(distinct[0] - distinct[1])
    assert not Path("next.1.txt").exists()
    cli("raw -m m -o gold")  # a frozen model knows what it learned from, too
    assert Path("gold.1").exists()


def test_the_log_compares_the_model_with_the_patterns_alone(cli):
    write("raw", corpus(0, 300), tagged=False)
    Path("p").write_text(exports.lines(LISTED))
    write("dev", corpus(1, 50))
    assert "the patterns alone have an F1 of" in cli("dev -t raw --patterns p --crf -a").err
    listed = {pattern["pattern"] for pattern in LISTED}
    write("dev", [[(word, tag if word in listed else "O") for word, tag in pairs] for pairs in corpus(1, 50)])
    assert "worse than the patterns alone" in cli("dev -t raw --patterns p --baseline").err


def test_patterns_do_not_teach_beside_better_labels_or_without_a_match(caplog):
    raw = untagged(corpus(2, 50))
    model = chaintag.train(corpus(0, 100) + raw, patterns=LISTED, max_steps=100)
    assert model.patterns == LISTED and model.info["runs"][0]["teacher"] is None
    with pytest.raises(ChaintagError, match="no pattern matches"):
        chaintag.train(raw, patterns=[CODE])


@pytest.mark.parametrize("is_misleading", [False, True])
def test_beside_many_labels_the_dev_data_decides_whether_patterns_teach(is_misleading):
    def asking(names):
        return [[("Ask", "O"), (name, f"B-{type}")] for type in NAMES for name in NAMES[type][names]]

    swapped = {"PER": "LOC", "LOC": "PER"} if is_misleading else {}
    patterns = [each | {"label": swapped.get(each["label"], each["label"])} for each in LISTED]
    no_drugs = [[("Ask", "O"), (word, "O")] for word in ("refine", "routine", "shine", "divine")]
    tagged = corpus(0, 80, slice(20, 30)) + no_drugs
    model = chaintag.train(tagged + untagged(asking(slice(20)) * 3), asking(slice(30, 60)), patterns=patterns)
    assert model.info["runs"][0]["teacher"] == (None if is_misleading else "its patterns")
    assert (model.patterns == patterns) == is_misleading


def test_a_raw_copy_of_a_tagged_sentence_gets_no_guesses():
    corrected = [[("Ask", "O"), (NAMES["PER"][0], "B-LOC"), ("now", "O")]]
    model = chaintag.train(corrected + untagged(corrected * 9 + corpus(0, 60, slice(1, 20))), patterns=LISTED)
    model.patterns = None
    assert model.info["runs"][0]["teacher"] and f1(model, corrected) == 1


# Files that are labelled for only some types


def test_a_partial_file_does_not_teach_the_model_to_miss_a_new_type(cli):
    write("old", without(corpus(0, 400), "DRUG"))
    write("new", corpus(2, 30))
    write("dev", UNLISTED)
    assert "no DRUG in old," in cli("-t new old --crf -a -m plain").err
    run = cli("-t new --partial old --crf -a -m m")
    model = chaintag.load("m")
    assert f1(chaintag.load("plain"), UNLISTED, "DRUG") < 0.3 and f1(model, UNLISTED) > 0.95
    assert "Warning" not in run.err and not model.info["runs"][0]["dev_scores"]
    assert {file["role"] for file in model.info["runs"][0]["files"]} == {"train", "partial"}

    write("only_new", without(corpus(2, 30), "PER", "LOC"))
    assert cli.metrics("dev --partial only_new old --crf -a")["spans"]["f1"] > 0.95
    assert f1(chaintag.train(corpus(2, 30), partial=without(corpus(0, 400), "DRUG")), UNLISTED) > 0.95


def test_rounds_of_one_size_that_lack_a_type_get_one_warning_and_as_partial_files_are_still_worth_labelling(cli):
    for seed in range(5):
        write(f"old{seed}", without(corpus(seed, 80), "DRUG"))
    write("new", corpus(5, 80))
    assert cli("-t new old0 old1 old2 old3 old4 --baseline -m plain").err.count("no DRUG in old0 old1") == 1
    cli("-t new --partial old0 --crf -a -m m --dev new")
    write("raw", corpus(0, 80) + corpus(5, 80), tagged=False)
    old, new = ({tuple(word for word, _ in pairs) for pairs in corpus(seed, 80)} for seed in (0, 5))
    assert len(cli("raw -m m --uncertain 1000 -o -").out.splitlines()) == len(old - new)


def test_a_model_adds_its_other_types_to_old_labels_and_changes_none_of_those(cli):
    write("train", corpus(0, 200))
    cli("-t train --crf -a -m m")
    person, drug = NAMES["PER"][0], NAMES["DRUG"][0]
    Path("old").write_text(f"Then/B-PER {person}/O took/O some/O {drug}/O ./O\n" * 3)
    wanted = f"Then/B-PER {person}/O took/O some/O {drug}/B-DRUG ./O\n" * 3
    assert (
        cli("old -m m -o - --keep_tags --partial").out == cli("old -m m -o - --keep_tags --partial old").out == wanted
    )
    assert "--keep_tags" in cli.fails("old -m m --partial old")

    labels = [[0, 3, "PER"], [0, 4, "PER"]]  # the first ends inside a word, and lies within the second
    Path("export").write_text(exports.lines([{"text": f"Then {person} took some {drug}.", "label": labels}] * 3))
    record = json.loads(cli("export -m m -o - --keep_tags --partial").out.splitlines()[0])
    assert record["label"] == [*labels, [23, 30, "DRUG"]]
    task = json.loads(cli("export -m m -o - --keep_tags --partial --output_format label-studio").out)[0]
    assert [each["score"] == 1 for each in task["predictions"][0]["result"][:2]] == [True, True]


# A ready-made teacher


def test_a_token_classifier_teaches_with_no_tagged_data_and_a_bare_encoder_cannot(cli):
    import transformers

    encoder = tiny_encoder("wordpiece")
    tokenizer = transformers.AutoTokenizer.from_pretrained(encoder)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        network = transformers.AutoModelForTokenClassification.from_pretrained(
            encoder, id2label={0: "N", 1: "V", 2: "X"}
        )
        network.classifier.weight.data.normal_()
    network.save_pretrained("classifier")
    tokenizer.save_pretrained("classifier")

    short = ["we", "met", "the", "old", "man"]
    subwords = tokenizer(short, is_split_into_words=True, return_tensors="pt")
    logits = network.eval()(subwords["input_ids"]).logits[0]
    wanted = ["NVX"[logits[subwords.word_ids().index(i)].argmax()] for i in range(len(short))]

    Path("raw").write_text(" ".join(short) + "\n" + "it rained " * 40 + "\n")  # the second needs several windows
    log = cli("-t raw --teacher classifier --baseline -m m").err
    model = chaintag.load("m")
    assert model.tag([short]) == [wanted] and len(set(wanted)) > 1
    assert "On the teacher's own tags" in log and not model.info["runs"][0]["dev_scores"]
    assert "name a token classifier" in cli.fails("-t raw -m other --teacher", encoder)


def test_the_first_round_and_the_model_share_one_reading_of_the_lexicon(cli, monkeypatch):
    write("new", corpus(0, 30))
    write("old", without(corpus(1, 100), "DRUG"))
    Path("vectors").write_text("the 1 0\nmet 0 1\n. 1 1\n")
    readings, read = [], embeddings.read_vectors
    monkeypatch.setattr(embeddings, "read_vectors", lambda *given: readings.append(given) or read(*given))
    log = cli("-t new --partial old --crf -a -l vectors -m m --max_steps 100").err
    assert len(readings) == 1 and log.count("The lexicon has a vector") == 2
    model = chaintag.train("new", partial="old", lexicon="vectors", max_steps=100)
    assert len(readings) == 2 and model.info["settings"]["lexicon"] == "vectors"


# The manual


def record(sentence):
    text, spans = "", []
    for word, tag in sentence:
        spans += [[len(text), len(text) + len(word), tag[2:]]] * (tag != "O")
        text += word + " "
    return {"text": text.strip(), "label": spans}


@pytest.mark.slow
def test_the_commands_for_entities_can_each_be_run_twice_and_end_in_a_good_model(cli):
    def save(name, records):
        Path(name).write_text(exports.lines(records))

    answers = {each["text"]: each for each in map(record, without(corpus(0, 600), "DRUG"))}
    save("raw.jsonl", [{"text": text} for text in answers])
    save("patterns.jsonl", [each for each in LISTED if each["label"] != "DRUG"])
    save("dev.jsonl", map(record, without(corpus(2, 100), "DRUG")))
    save("new.jsonl", map(record, corpus(3, 60)))
    save("rules.jsonl", [CODE])

    commands = re.findall("^chaintag (.*)", (ROOT / "docs/entities.md").read_text("utf-8"), re.MULTILINE)
    for command in [each for each in commands if "--teacher" not in each]:  # those need the hub
        if "--partial" in command:  # someone adds the new type to the dev data
            save("dev.jsonl", map(record, corpus(2, 100)))
        for _ in range(2):
            cli(command.replace("next*.jsonl", " ".join(map(str, Path().glob("next*.jsonl")))))
        if "--uncertain" in command:  # someone corrects the guesses
            chosen = map(json.loads, Path("next.jsonl").read_text().splitlines())
            save("next.jsonl", [answers[each["text"]] for each in chosen])

    model = chaintag.load("more.pkl", frozen=True)
    assert f1(model, corpus(4, 100)) > 0.95 and model.patterns == [CODE]
