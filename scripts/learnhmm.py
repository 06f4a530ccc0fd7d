#!/usr/bin/env python3
"""Estimate the HMM of CMU 10-601's homework 7: add-one smoothing, and no stop probability."""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from cmu_files import read_indexed

from chaintag import files
from chaintag.cli import terminal
from chaintag.corpora.counts import ngrams, tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("train_input", "index_to_word", "index_to_tag", "hmminit", "hmmemit", "hmmtrans"):
        parser.add_argument(name)
    args = parser.parse_args()
    paths = list(vars(args).values())
    files.check_outputs([("text", path) for path in paths[3:]], inputs=paths[:3])

    corpus = read_indexed(args.train_input, args.index_to_word, args.index_to_tag)
    k = len(corpus.tag_list)
    bigrams = tally(ngrams(corpus.tags + 1, corpus.lengths, 2), (k + 1, k + 1))  # index 0 is the boundary
    emissions = tally(np.column_stack([corpus.tags, corpus.words]), (k, len(corpus.word_list)))
    for path, counts in ((args.hmminit, bigrams[0, 1:]), (args.hmmemit, emissions), (args.hmmtrans, bigrams[1:, 1:])):
        with files.replacing(path) as stream:
            smoothed = counts + 1
            np.savetxt(stream, smoothed / smoothed.sum(-1, keepdims=True))


if __name__ == "__main__":
    sys.exit(terminal.run(main))
