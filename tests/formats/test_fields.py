"""Fields as markup, and strings of letters in cells."""

from collections import Counter
from pathlib import Path

import pytest

import chaintag
from corpus import TaggedCorpus

READS = ["Ann/who Lee./who Tides/what &/what Co./what", "Bo/who Ferries./what 1990./when"]
FIELDS = {
    "inline": (
        "<who> Ann Lee. </who> <what> Tides & Co. </what>\n"
        "<who> Bo </who> <what> Ferries. </what> <when> 1990. </when>\n"
    ),
    "XML": (
        '<?xml version="1.0"?>\n<all>\n <!-- <ref>x</ref> -->\n'
        ' <ref id="1"><who>Ann Lee.</who> <what>Tides &amp; Co.</what></ref>\n'
        " <ref>\n  <who>Bo</who>\n  <what>Ferries.</what>\n  <when>1990.</when>\n </ref>\n</all>\n"
    ),
    "an element for each word": (
        "<ref><who>Ann</who> <who>Lee.</who> <what>Tides</what> <what>&amp;</what> <what>Co.</what></ref>\n"
        "<ref><who>Bo</who> <what>Ferries.</what> <when>1990.</when></ref>\n"
    ),
}


def read(content, **options):
    Path("f").write_text(content)
    return [str(sentence) for sentence in TaggedCorpus("f", **options)]


@pytest.mark.parametrize("kind", FIELDS)
def test_fields_are_read_and_written_back(cli, kind):
    assert read(FIELDS[kind]) == READS
    assert cli("f -t f --baseline -o -").out == FIELDS[kind]


def test_xml_may_have_a_header_and_no_spaces(cli):
    refs = "<ref><who>Ann Lee.</who><what>Tides <![CDATA[&]]> Co.</what></ref><ref><who>Bo</who><what>Ferries.</what>"
    assert read(f"<tei><head>x</head><list>{refs}<when>1990.</when></ref></list></tei>") == READS


def test_a_model_of_fields_cuts_prose_at_spaces_and_fills_bare_xml(cli):
    read(FIELDS["XML"])
    cli("-t f --baseline -m m")
    assert chaintag.load("m").tokenize(["Ann Lee. Tides."]) == [[["Ann", "Lee.", "Tides."]]]
    Path("bare").write_text('<?xml version="1.0"?>\n<all><ref>Ann Lee. Tides &lt;b&gt;</ref></all>\n')
    assert "<ref><who>Ann Lee.</who> <what>Tides &lt;b&gt;</what></ref>" in cli("bare -m m -o -").out


def test_a_mark_after_the_last_field_is_tagged_but_neither_learned_nor_scored(cli):
    assert read(FIELDS["inline"].replace("</when>", "</when>.")) == READS
    assert cli.jsonl("f -t f --baseline")[1]["words"][-1] == "."
    assert cli.metrics("f -t f --baseline")["accuracy"]["all"] == 1


def test_entities_may_be_inline_too(cli):
    lines = "We left <LOC>New York</LOC>, in <unk> haste.\nIt rained.\n"
    assert read(lines)[0].startswith("We/O left/O New/B-LOC York/I-LOC ,/O") and len(TaggedCorpus("f")) == 2


@pytest.mark.parametrize("line", ["<s> a/X b/Y </s>", "<s> a b </s>", "so <b>very</b> good"])
def test_tokenised_text_may_hold_markup(cli, line):
    assert read(f"{line}\n", format="auto")[0].split()[0] == line.split()[0]


def test_xml_that_is_only_a_table_gets_a_warning(cli):
    Path("f").write_text("<rows>\n" + "<row><id>1</id> <body>a b</body></row>\n" * 6 + "</rows>\n")
    assert "the same elements in the same order" in cli("-t f --baseline -m m").err


@pytest.mark.parametrize(
    ("tagged", "bare"),
    [
        ("id,seq,sst\np0,AGGA,HEEH\np1,GA,EH\n", "id,seq\np0,AGGA\np1,GA\n"),
        ("AGGAGGAGA\tHEEHEEHEH\nGAGAGAGAGA\tEHEHEHEHEH\n", "AGGAGGAGA\nGAGAGAGAGA\n"),
        ("text,tags\n去北京,O B-LOC I-LOC\n北京去,B-LOC I-LOC O\n", "text,tags\n去北京,\n北京去,\n"),
    ],
)
def test_each_letter_of_a_cell_may_be_a_token(cli, tagged, bare):
    Path("f").write_text(tagged)
    Path("bare").write_text(bare)
    assert cli("f -t f --baseline -m m -o -").out == tagged
    assert cli.jsonl("bare -m m") == cli.jsonl("f -m m") and len(cli.jsonl("f -m m")[0]["words"]) > 2
    assert cli("bare -m m -o -").out.splitlines()[-1] == tagged.splitlines()[-1]


@pytest.mark.parametrize("top", ["", "# From a gene bank\n", "Results,,\n\n"])
def test_the_sequence_is_found_under_a_title_and_after_its_tags(cli, top):
    assert read(f"{top}site,seq,id\nXYZ,AGA,p0\nWX,GA,p1\n", format="auto") == ["A/X G/Y A/Z", "G/W A/X"]


def test_words_as_long_as_their_tags_are_no_strings_of_letters(cli):
    assert read("dogs\tNOUN\nbark\tVERB\n\nthe\tDET\ncats\tNOUN\n") == ["dogs/NOUN bark/VERB", "the/DET cats/NOUN"]


@pytest.mark.parametrize("published", ["cora/as-published.txt", "usaddress/as-published.xml"])
def test_published_files_have_the_records_of_their_columns(real, published):
    folder = (real / published).parent
    in_columns = TaggedCorpus(folder / "train.txt", folder / "dev.txt")
    assert Counter(map(str, TaggedCorpus(real / published))) == Counter(map(str, in_columns))
