#!/usr/bin/env python3
"""Train every model that the course asks for, zip them with the sources, and write endev.output beside the zip."""

import argparse
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import tag  # noqa: E402
from chaintag import ChaintagError, files  # noqa: E402
from chaintag.cli import terminal  # noqa: E402

# name: (the file it is scored on, training files, other flags)
MODELS = {
    "ic_hmm": ("icdev", ["icsup"], []),
    "ic_hmm_raw": ("icraw", ["icraw"], ["--method", "em"]),
    "en_hmm": ("endev", ["ensup"], []),
    "en_hmm_raw": ("endev", ["ensup", "enraw"], []),
    "en_hmm_awesome": ("endev", ["ensup", "enraw"], ["--awesome"]),
    "ic_crf": ("icdev", ["icsup"], ["--crf"]),
    "en_crf": ("endev", ["ensup"], ["--crf"]),
    "en_crf_raw": ("endev", ["ensup", "enraw"], ["--crf"]),
    "en_crf_birnn": ("endev", ["ensup"], ["--crf", "--rnn_dim", "16"]),
}
STARTS_FROM = {"ic_hmm_raw": "ic_hmm"}


def train_all(data: Path, work: Path, lexicon: str | None) -> None:
    for name, (dev, train, flags) in MODELS.items():
        print(f"{name}.pkl", file=sys.stderr)
        argv = [data / dev, "--train", *(data / file for file in train), *flags, "--quiet"]
        argv += ["--model", work / f"{name}.pkl", "--output_file", work / f"{name}.output"]
        if name in STARTS_FROM:
            argv += ["--checkpoint", work / f"{STARTS_FROM[name]}.pkl"]
        if lexicon and name.startswith("en"):
            argv += ["--lexicon", lexicon]
        if status := tag.main(list(map(str, argv))):
            sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, help="the folder with the course's ic* and en* files")
    parser.add_argument("-o", "--output_file", default="submission.zip", help="default: %(default)s")
    parser.add_argument("-l", "--lexicon", help="word embeddings for the English models")
    args = parser.parse_args()
    needed = sorted({args.data_dir / file for dev, train, _ in MODELS.values() for file in (dev, *train)})
    if missing := [path.name for path in needed if not path.is_file()]:
        raise ChaintagError(f"{args.data_dir} lacks {', '.join(missing)}")
    tagged = Path(args.output_file).with_name("endev.output")  # the autograder may refuse a zip that holds its outputs
    files.check_outputs([("zip", args.output_file), ("tags", tagged)], inputs=[*needed, args.lexicon])

    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        train_all(args.data_dir, work, args.lexicon)
        with files.replacing(args.output_file) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as bundle:
            for path in sorted([*ROOT.glob("*.py"), *ROOT.glob("chaintag/**/*.py"), ROOT / "LICENSE"]):
                bundle.write(path, path.relative_to(ROOT))
            for name in MODELS:
                bundle.write(work / f"{name}.pkl", f"{name}.pkl")
        with files.replacing(tagged) as stream:
            stream.write((work / "en_hmm_awesome.output").read_bytes())  # the handout asks for this model's
    print(f"Wrote {args.output_file} and {tagged}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(terminal.run(main))
