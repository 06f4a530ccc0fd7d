"""One JSON object for each sentence. For output only."""

from __future__ import annotations

import json
from collections.abc import Sequence

from chaintag.corpora.formats.base import Format, Tagged


class Jsonl(Format):
    name = "jsonl"

    def write(self, words: Sequence[str], tagged: Tagged) -> str:
        sentence: dict[str, object] = {"words": words, "tags": tagged.tags}
        if tagged.confidence is not None:
            sentence["confidence"] = [round(p, 6) for p in tagged.confidence]
        if tagged.nbest is not None:
            sentence["nbest"] = [{"tags": tags, "logprob": round(logprob, 6)} for tags, logprob in tagged.nbest]
        line = json.dumps(sentence, ensure_ascii=False)
        for mark in "\x85\u2028\u2029":  # some readers end a line at these
            line = line.replace(mark, f"\\u{ord(mark):04x}")
        return line + "\n"
