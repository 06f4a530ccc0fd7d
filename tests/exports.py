"""Documents as annotation tools and data sets spell them. A document is a text and its spans (start, end, type)."""

import csv
import html
import io
import json
import re
from pathlib import Path


def lines(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def array(records):
    return json.dumps(records, indent=1) + "\n"


def table(records, **dialect):
    out = io.StringIO()
    writer = csv.DictWriter(out, list(records[0]), lineterminator="\n", **dialect)
    writer.writeheader()
    writer.writerows({k: json.dumps(v) if isinstance(v, list) else v for k, v in each.items()} for each in records)
    return out.getvalue()


def objects(spans, start="start", end="end", type="label"):
    return [{start: s, end: e, type: t} for s, e, t in spans]


def studio(text, spans, width=len):
    return [{"start": width(text[:s]), "end": width(text[:e]), "text": text[s:e], "labels": [t]} for s, e, t in spans]


def utf16(text):
    return len(text.encode("utf-16-le")) // 2


def studio_task(text, spans):
    result = [
        {"value": value, "from_name": "ner", "to_name": "text", "type": "labels"} for value in studio(text, spans)
    ]
    return {"annotations": [{"was_cancelled": False, "result": result}], "data": {"text": text}, "predictions": []}


def prodigy(text, spans):
    tokens = [
        {"text": m[0], "start": m.start(), "end": m.end(), "id": i} for i, m in enumerate(re.finditer(r"\S+", text))
    ]
    return {"text": text, "tokens": tokens, "spans": objects(spans), "answer": "accept"}


def argilla(text, spans):
    response = {"value": objects(spans), "status": "submitted"}
    guess = {"value": objects([(0, 1, "GUESS")]), "agent": "model"}
    return {"fields": {"body": text}, "suggestions": {"ner": guess}, "responses": {"ner": [response]}}


# name: (the kind of file, a record from a text and its spans)
RECORDS = {
    "doccano": (lines, lambda text, spans: {"id": 1, "text": text, "label": spans}),
    "doccano's data": (lines, lambda text, spans: {"data": text, "label": spans, "Comments": []}),
    "doccano's objects": (
        lines,
        lambda text, spans: {"text": text, "entities": objects(spans, "start_offset", "end_offset"), "relations": []},
    ),
    "spaCy": (array, lambda text, spans: [text, {"entities": spans}]),
    "spaCy's lines": (lines, lambda text, spans: [text, {"entities": spans}]),
    "bare pairs": (array, lambda text, spans: [text, spans]),
    "a wrapper": (
        lambda records: json.dumps({"classes": ["LOC"], "annotations": records, "version": 1}) + "\n",
        lambda text, spans: [text, {"entities": spans}],
    ),
    "a deep wrapper": (
        lambda records: array({"nlu": {"synonyms": [], "examples": records}}),
        lambda text, spans: {"text": text, "intent": "go", "entities": objects(spans, type="entity")},
    ),
    "objects in a row": (
        lambda records: "".join(map(array, records)),
        lambda text, spans: {"text": text, "ents": objects(spans)},
    ),
    "Prodigy": (lines, prodigy),
    "Label Studio": (array, studio_task),
    "Label Studio's JSON-MIN": (array, lambda text, spans: {"text": text, "ner": studio(text, spans), "annotator": 1}),
    "Label Studio's CSV": (table, lambda text, spans: {"annotator": "1", "label": studio(text, spans), "text": text}),
    "TSV": (lambda records: table(records, delimiter="\t"), lambda text, spans: {"text": text, "entities": spans}),
    "Argilla": (lines, argilla),
    "the type first": (lines, lambda text, spans: {"text": text, "annotation": [[t, s, e] for s, e, t in spans]}),
    "the text before the type": (
        lines,
        lambda text, spans: {"sentence": text, "spans": [[s, e, text[s:e], t] for s, e, t in spans]},
    ),
    "a pair of offsets": (
        array,
        lambda text, spans: {
            "text": text,
            "entities": [{"name": text[s:e], "span": [s, e], "type": t} for s, e, t in spans],
        },
    ),
    "nested offsets": (
        lines,
        lambda text, spans: {"text": text, "spans": [{"span": {"begin": s, "end": e}, "obj": t} for s, e, t in spans]},
    ),
    "lengths": (
        lines,
        lambda text, spans: {
            "text": text,
            "entities": [{"category": t, "offset": s, "length": e - s} for s, e, t in spans],
        },
    ),
    "deep and in camel case": (
        lines,
        lambda text, spans: {"source": text, "annotations": {"job": objects(spans, "startOffset", "endOffset")}},
    ),
    "ends included": (
        lines,
        lambda text, spans: {
            "content": text,
            "annotation": [
                {"label": [t], "points": [{"start": s, "end": e - 1, "text": text[s:e]}]} for s, e, t in spans
            ],
        },
    ),
    "UTF-16 units": (lines, lambda text, spans: {"text": text, "label": studio(text, spans, utf16)}),
    "UTF-16 units with no text": (
        lines,
        lambda text, spans: {"text": text, "label": [[utf16(text[:s]), utf16(text[:e]), t] for s, e, t in spans]},
    ),
    "bytes": (lines, lambda text, spans: {"text": text, "label": studio(text, spans, lambda t: len(t.encode()))}),
}


def marked_up(text, spans, opening="<{}>", closing="</{}>"):
    pieces, place = [], 0
    for start, end, type in spans:
        pieces += [html.escape(text[place:start], False), opening.format(type)]
        pieces += [html.escape(text[start:end], False), closing.format(type)]
        place = end
    return "".join(pieces) + html.escape(text[place:], False)


def xml(documents, **tags):
    return "<all>\n" + "".join(f"<doc>{marked_up(*each, **tags)}</doc>\n" for each in documents) + "</all>\n"


def brat(documents):
    text, spans = "", []
    for its_text, its_spans in documents:
        spans += [(len(text) + start, len(text) + end, type) for start, end, type in its_spans]
        text += its_text + "\n\n"
    Path("f.txt").write_text(text, "utf-8")
    return "".join(f"T{i}\t{type} {s} {e}\t{text[s:e]}\n" for i, (s, e, type) in enumerate(spans, 1))


FILES = {
    **{
        name: lambda documents, file=file, record=record: file([record(t, list(map(list, s))) for t, s in documents])
        for name, (file, record) in RECORDS.items()
    },
    "brat": brat,
    "XML": lambda documents: '<?xml version="1.0"?>\n' + xml(documents),
    "XML with attributes": lambda documents: xml(documents, opening='<ne type="{}">', closing="</ne>"),
}


def write(kind, documents):
    """Write the documents as this kind of file, and return its name."""
    name = "f.ann" if kind == "brat" else "f"
    Path(name).write_text(FILES[kind](documents), "utf-8")
    return name


def document(marked):
    """A document from a text with its spans in brackets: `to [New York|LOC].`"""
    text, spans = "", []
    for i, piece in enumerate(re.split(r"\[([^\]]*)\]", marked)):
        words, _, type = piece.partition("|") if i % 2 else (piece, "", "")
        if type:
            spans.append((len(text), len(text) + len(words), type))
        text += words
    return text, spans


NAMES = {"Ada Byron": "PER", "Zoë": "PER", "Leeds": "LOC", "New York": "LOC"}
FILLERS = ["we", "met", "near", "and", "tea & cake", "🚂", '"so"', "at 5,30", "a < b", "[1,000]"]


def random_document(rng, gaps=(" ",)):
    """A document with one or more of the NAMES, and awkward characters."""
    parts = [rng.choice(FILLERS[:4])]
    for _ in range(rng.randint(1, 3)):
        name = rng.choice(list(NAMES))
        parts += [*rng.sample(FILLERS, 2), name]
    text, spans = "", []
    for part in parts:
        text += rng.choice(gaps) if text else ""
        if part in NAMES:
            spans.append([len(text), len(text) + len(part), NAMES[part]])
        text += part
    return f"{text}, then.", spans
