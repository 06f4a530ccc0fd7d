#!/usr/bin/env python3
"""Tag a file by posterior decoding under the HMM from learnhmm.py, and score it."""

import argparse
import sys
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from cmu_files import read_indexed, read_probabilities

from chaintag import files, trellis
from chaintag.cli import terminal
from chaintag.formats import writer
from chaintag.formats.base import Record, Tagged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in (
        "validation_input",
        "index_to_word",
        "index_to_tag",
        "hmminit",
        "hmmemit",
        "hmmtrans",
        "predicted_file",
        "metric_file",
    ):
        parser.add_argument(name)
    args = parser.parse_args()
    paths = list(vars(args).values())
    files.check_outputs([("text", path) for path in paths[6:]], inputs=paths[:6])

    corpus = read_indexed(args.validation_input, args.index_to_word, args.index_to_tag)
    k, v = len(corpus.tag_list), len(corpus.word_list)
    start = torch.from_numpy(read_probabilities(args.hmminit, k, 1)).log()[:, 0]
    emissions = torch.from_numpy(read_probabilities(args.hmmemit, k, v)).log()
    transitions = torch.from_numpy(read_probabilities(args.hmmtrans, k, k)).log()

    packing = trellis.Packing(corpus.lengths)
    unary = packing.pack(emissions.T[corpus.words])
    chain = trellis.Chain.of(packing, unary, transitions, start, end=torch.zeros_like(start))
    log_likelihoods = trellis.log_z(chain, exact=True)  # the homework's figures are given to the last digit
    if log_likelihoods.isinf().any():
        line = corpus.records[int(log_likelihoods.argmin())].line
        raise corpus.reader.source.error(line, "no tagging explains this sentence")
    predicted = packing.unpack(trellis.posterior(chain))

    results = (Tagged([corpus.tag_list[tag] for tag in tags]) for tags in predicted.split(corpus.lengths.tolist()))
    files.write(args.predicted_file, writer("columns")((Record(record.words) for record in corpus.records), results))
    accuracy = (predicted.numpy() == corpus.tags).mean()
    files.write(args.metric_file, f"Average Log-Likelihood: {log_likelihoods.mean().item()}\nAccuracy: {accuracy}\n")


if __name__ == "__main__":
    sys.exit(terminal.run(main))
