"""The command line's flags, their help, and the checks of one flag against another.

Nothing here imports torch or numpy, so --help and usage errors are instant.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

from chaintag import __version__, files
from chaintag.errors import ChaintagError
from chaintag.ranges import checked_value, order_of

_EXAMPLES = """\
examples:
  %(prog)s endev --train ensup enraw --model en_hmm_raw.pkl    train an HMM, save it, tag endev
  %(prog)s entest --model en_hmm_raw.pkl                       load it, write entest.output
  %(prog)s dev.conllu -t train.conllu --crf -a -m pos.pkl      an accurate tagger, in seconds

Tags INPUT, and scores it wherever it has gold tags. Sizes are counted in sentences."""

ANNOTATION_TOOLS = ("doccano", "label-studio", "prodigy", "argilla", "brat")

# The flags that do nothing without --train, by the names that argparse stores them under
TRAINING_FLAGS = {
    "fresh": "--fresh",
    "dev": "--dev",
    "method": "--method",
    "objective": "--objective",
    "lr": "--lr",
    "reg": "--reg",
    "tolerance": "--tolerance",
    "minibatch_size": "--batch_size",
    "evalbatch_size": "--eval_interval",
    "max_steps": "--max_steps",
    "smoothing": "--lambda",
    "raw_weight": "--raw_weight",
    "anchor": "--anchor",
    "loss": "--loss",
    "no_early_stopping": "--no_early_stopping",
    "tokenizer": "--tokenizer",
    "teacher": "--teacher",
}
_TAGGING_FLAGS = (  # these do nothing without an INPUT
    "output_file",
    "output_format",
    "eval_file",
    "metrics",
    "report",
    "trellis",
    "nbest",
    "confidence",
    "keep_tags",
    "uncertain",
    "explain",
    "redact",
)
_NOT_FOR_SCORING = (  # these need a model, and --score uses none
    "train",
    "model",
    "checkpoint",
    "save_path",
    "output_file",
    "trellis",
    "nbest",
    "keep_tags",
    "allowed_tags",
    "patterns",
    "suspects",
    "uncertain",
    "explain",
    "redact",
)


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    """Parse the flags and check them. A flag that was not given is None or False, unless it has a default."""
    parser = _Parser(
        usage="%(prog)s [INPUT] [options]", description=_EXAMPLES, formatter_class=_HelpFormatter, add_help=False
    )
    groups = {
        "files": _add_files,
        "model (default: a bigram HMM; a saved model needs none of these)": _add_model,
        "training (each model has its own defaults)": _add_training,
        "decoding, formats and reports": _add_output,
        "working on the data": _add_review,
        "general": _add_general,
    }
    for title, add_flags in groups.items():
        add_flags(parser.add_argument_group(title).add_argument)
    args = parser.parse_args(argv)
    _separate_partial_files(args)
    _separate_input_from_lambdas(args, parser)
    for name, value in given(args, vars(args)).items():  # before torch, which takes seconds to import
        is_several = name == "smoothing"
        setattr(args, name, [checked_value(name, each) for each in value] if is_several else checked_value(name, value))
    args.nbest = args.nbest or 0
    args.order = order_of(args.order, args.unigram)
    if conflict := _first_conflict(args):
        raise ChaintagError(conflict)
    args.device = args.device or ("gpu" if args.gpu else "cpu")
    args.output_format = args.output_format or ("jsonl" if args.nbest or args.explain else "same")
    return args


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the value of each flag among `names` that the user gave."""
    values = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None and value is not False}


def check_new_model(args: argparse.Namespace) -> None:
    """Refuse flags that describe only part of a model, when there is no saved model to supply the rest."""
    if (args.rnn_dim and not args.crf) or (args.encoder and not args.rnn_dim):
        raise ChaintagError("a neural CRF needs both --crf and --rnn_dim N")


# The flags. Where a later flag made an abbreviation ambiguous, the earlier flag lists that abbreviation.


def _add_files(add: Callable[..., object]) -> None:
    add(
        "input",
        nargs="?",
        metavar="INPUT",
        help="a file or folder to tag, or - for a pipe; with none, --train only saves",
    )
    add("-t", "--train", nargs="+", action="extend", metavar="FILE", help="tagged, partly tagged or raw files")
    add(
        "--partial",
        nargs="*",
        action="extend",
        metavar="FILE",
        help="more, each labelled only for the types that it holds",
    )
    add(
        "--patterns",
        action="append",
        metavar="FILE",
        help="names and regular expressions, with their types; repeatable",
    )
    add("-m", "--model", metavar="FILE", help="load this model; with --train, train it further or create it")
    add("--fresh", action="store_true", help="replace an existing --model")
    add("--save_path", metavar="FILE", help="save here, and leave --model untouched")
    add("-c", "--checkpoint", metavar="FILE", help="start from this model or interrupted run")
    add("--dev", metavar="FILE", help="early-stopping data (default: INPUT, or a slice of --train)")
    add("-o", "--output_file", metavar="FILE", help="default: INPUT.output; - is standard output")
    add("-e", "--eval_file", metavar="FILE", help="append the evaluation lines here too")
    add(
        "-l",
        "--lexicon",
        *("--le", "--lex", "--lexi", "--lexic", "--lexico"),
        metavar="NAME",
        help="a file of word embeddings, or a Hugging Face encoder",
    )
    add("--info", action="store_true", help="say what --model is, and how it was made")
    add(
        "--gazetteer",
        action="append",
        metavar="FILE",
        help="names, one to a line, for an --awesome or --pretrained CRF; repeatable",
    )


def _add_model(add: Callable[..., object]) -> None:
    add("--crf", action="store_true", help="a conditional random field")
    add(
        "-r",
        "--rnn_dim",
        "--rnn-dim",
        *("--rn", "--rnn"),
        type=int,
        metavar="N",
        help="with --crf: a neural CRF of this width",
    )
    add("-a", "--awesome", action="store_true", help="the best version of the chosen model")
    add("--pretrained", metavar="NAME", help="a CRF on this Hugging Face encoder, or the one in this folder")
    add(
        "--features",
        type=_column_names,
        metavar="C,C",
        help="other columns for an --awesome or --pretrained CRF to learn from",
    )
    add("--encoder", choices=["rnn", "lstm", "cnn", "attention"], metavar="E", help="%(choices)s")
    add("-u", "--unigram", "--u", "--un", action="store_true", help="the same as --order 0")
    add("--order", type=int, metavar="{0,1,2}", help="how many earlier tags a tag depends on")
    add("--baseline", action="store_true", help="each word's most frequent tag")
    add("-L", "--problex", "--p", "--pr", action="store_true", help="add each word's training counts to its attributes")
    add("--tag_dict", action="store_true", help="known words keep to the tags they were seen with")
    add("--allowed_tags", metavar="FILE", help="words keep to these tags: a word and its tags on each line")
    add("--tag_dim", type=int, metavar="N", help="low-rank transitions")
    add("--finetune", action="store_true", help="train the --lexicon's embeddings too")
    add("--lexicon_only", action="store_true", help="emissions come from the --lexicon alone (equation 17)")
    add("--tokenizer", action="store_true", default=None, help="also learn to cut prose into sentences and tokens")
    add("--states", type=int, metavar="K", help="induce K tags from raw text")


def _add_training(add: Callable[..., object]) -> None:
    weight = {"type": float, "metavar": "X"}
    count = {"type": int, "metavar": "N"}
    add("--teacher", metavar="NAME", help="a model file, encoder or token classifier, to tag the raw text")
    add("--method", choices=["sgd", "em", "hard-em", "mc-em", "gibbs", "spectral"], metavar="M", help="%(choices)s")
    add("--objective", choices=["likelihood", "conditional", "perceptron", "svm"], metavar="O", help="%(choices)s")
    add("--lr", type=float, metavar="X", help="learning rate")
    add("--reg", **weight, help="L2 pull toward zero")
    add("--anchor", **weight, help="L2 pull toward the starting parameters")
    add(
        "-λ",
        "--lambda",
        "--la",
        dest="smoothing",
        nargs="+",
        metavar="X",
        help="an HMM's smoothing; of several, the best",
    )
    add("--raw_weight", type=float, metavar="X", help="weight of untagged sentences")
    add("--batch_size", "--train_batch_size", dest="minibatch_size", **count, help="size of a minibatch")
    add("--eval_interval", "--eval_batch_size", dest="evalbatch_size", **count, help="training between evaluations")
    add("--max_steps", "--max_iters", **count, help="stop after about this many sentences")
    add("--tolerance", "--to", type=float, metavar="X", help="the least relative gain that counts")
    add("--loss", choices=["cross_entropy", "viterbi_error"], metavar="L", help="to stop on: %(choices)s")
    add("--no_early_stopping", action="store_true", help="train for all of --max_steps, and keep the last model")
    add("--seed", type=int, metavar="N", help="default: 0")


def _add_output(add: Callable[..., object]) -> None:
    formats = ["slash", "columns", "conllu", "jsonl"]
    add("--decoder", choices=["viterbi", "posterior", "sample"], default="viterbi", metavar="D", help="%(choices)s")
    add("--outside_penalty", type=float, metavar="X", help="more finds more spans; default: fitted")
    add("--nbest", "--n", type=int, metavar="N", help="the N best taggings, as jsonl")
    add("--confidence", action="store_true", help="each chosen tag's posterior probability")
    add("--keep_tags", action="store_true", help="keep INPUT's tags and fill in the rest")
    input_formats = ["auto", *formats, "text", "lines", "json", "csv", "parquet", "brat", "markup", "pubtator"]
    add("--format", choices=input_formats, default="auto", metavar="F", help="%(choices)s")
    add(
        "--column",
        type=_normalised_columns,
        metavar="C,C",
        help="the tags: numbers, names such as xpos, MISC keys, or all",
    )
    add("--word_column", metavar="C", help="the words, likewise")
    add("--labels", metavar="A,B", help="names for the tags 0, 1, ...; the model remembers them")
    add("--unlabelled", choices=["outside", "raw"], metavar="U", help="what an empty list of spans means: %(choices)s")
    add("--encoding", metavar="E", help="for files in neither UTF-8 nor UTF-16")
    add("--output_format", choices=["same", *formats, *ANNOTATION_TOOLS], metavar="F", help="%(choices)s")
    add("--redact", action="store_true", help="write INPUT as it is, with [TYPE] in place of each span")
    add("--metrics", metavar="FILE", help="write the scores as JSON")
    add("--trellis", metavar="FILE", help="write each sentence's α, β and posteriors as CSV")
    add("--report", metavar="FILE", help="write a page of scores, errors and charts as HTML")


def _add_review(add: Callable[..., object]) -> None:
    add("--score", nargs="*", metavar="FILE", help="score these against INPUT; with none, INPUT's last two columns")
    add("--suspects", metavar="FILE", help="write the sentences of --train, or else of INPUT, whose tags seem wrong")
    add("--uncertain", type=int, metavar="N", help="write only the N records most worth labelling")
    add("--explain", action="store_true", help="why each tag beat the runner-up, as jsonl")


def _add_general(add: Callable[..., object]) -> None:
    add("--gpu", "--g", action="store_true", help="use CUDA, or else MPS")
    add("--device", metavar="D", help="cpu, cuda, cuda:N or mps")
    add("-v", "--verbose", action="store_true", help="log every evaluation")
    add("-q", "--quiet", action="store_true", help="only warnings and results")
    add("--version", action="version", version=f"chaintag {__version__}", help="show the version")
    add("-h", "--help", action="help", help="show this help")


def _column_names(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.strip() for name in text.split(",")))


def _normalised_columns(text: str) -> str:
    return ",".join(_column_names(text))


class _Parser(argparse.ArgumentParser):
    """A parser whose usage errors are `ChaintagError`s, and whose help prints in any encoding."""

    def error(self, message: str) -> NoReturn:
        raise ChaintagError(f"{message} (see --help)")

    def print_help(self, file: object = None) -> None:
        files.show(self.format_help())


class _HelpFormatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=38, width=118)

    def _format_action_invocation(self, action: argparse.Action) -> str:
        """Show a flag as `-t, --train FILE`: with one metavar, and only its first long spelling."""
        if not action.option_strings:
            return "INPUT"
        long = [name for name in action.option_strings if name.startswith("--")]
        short = [name for name in action.option_strings if name not in long]
        return f"{', '.join([*short, long[0]])} {self._format_args(action, action.dest.upper())}".strip()


# Checking the flags against each other


def _separate_partial_files(args: argparse.Namespace) -> None:
    """Set `input_is_partial`, and count the --partial files among those of --train, unless they only name INPUT."""
    named = args.partial or []
    names_input = args.partial == [] or any(
        os.path.abspath(name) == os.path.abspath(args.input or "") for name in named
    )
    args.input_is_partial = bool(args.keep_tags and names_input)
    is_only_input = args.partial == [] or (names_input and len(named) == 1 and not args.train)
    if is_only_input and not args.keep_tags:
        raise ChaintagError("--partial takes more training files, or with --keep_tags says that INPUT lacks some types")
    args.partial = [] if is_only_input else named
    args.train = [*(args.train or ()), *args.partial] or None


def _separate_input_from_lambdas(args: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Take INPUT back from --lambda, which in `-λ 1 icdev` has consumed both, and check what is left of each."""
    if args.input is None and len(args.smoothing or ()) > 1:
        last = args.smoothing[-1]
        if _is_not_a_number(last) or os.path.exists(last):
            args.input = args.smoothing.pop()
    if args.input is None and (reason := _reason_for_input(args)):
        hint = "; name it before --train, which takes every file that follows" if len(args.train or ()) > 1 else ""
        parser.error(f"INPUT is required {reason}{hint}")
    for word in filter(_is_not_a_number, args.smoothing or ()):
        parser.error(f"argument -λ/--lambda: expected a number, got {word!r}")
    args.smoothing = args.smoothing and list(map(float, args.smoothing))


def _is_not_a_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return True
    return False


def _reason_for_input(args: argparse.Namespace) -> str | None:
    """Return why the run needs an INPUT, or None if it can do without one."""
    if args.info:
        return None
    if args.score is not None:
        return "for --score, as the gold data; name it before --score"
    adds_patterns = args.patterns and args.model
    if not adds_patterns and not (args.train and (args.model or args.save_path or args.suspects)):
        return "unless there is both --train and a --model to save"
    is_for_suspects = args.suspects and args.output_format in ANNOTATION_TOOLS
    flags = [
        name for name in _TAGGING_FLAGS if getattr(args, name) and not (is_for_suspects and name == "output_format")
    ]
    return f"for --{flags[0]}" if flags else None


def _first_conflict(args: argparse.Namespace) -> str | None:
    """Return the error message for the first flags that cannot go together, or None."""
    new = args.train and not args.checkpoint and (args.fresh or not args.model)  # so no saved model supplies flags
    has_model = args.train or args.model or args.checkpoint
    beside_score = [name for name in _NOT_FOR_SCORING if getattr(args, name)]
    beside_info = [name for name in ("train", "save_path", "patterns", *_TAGGING_FLAGS) if getattr(args, name)]
    beside_redact = [name for name in ("nbest", "explain", "confidence", "uncertain") if getattr(args, name)]
    beside_redact += ["output_format"] * (args.output_format not in (None, "same"))
    rules = [
        (args.redact and beside_redact, f"--redact keeps INPUT's shape, so it excludes --{''.join(beside_redact[:1])}"),
        (args.info and not (args.model or args.checkpoint), "--info needs the --model to describe"),
        (args.info and args.input, "--info only describes a model, so it takes no INPUT; name the model with --model"),
        (args.info and beside_info, f"--info only describes a model, so it excludes --{''.join(beside_info[:1])}"),
        (args.score is None and not has_model, "give --train to make a model, or --model to load one"),
        (
            args.score is not None and beside_score,
            f"--score uses no model, so it excludes --{''.join(beside_score[:1])}",
        ),
        (
            args.baseline and (args.crf or args.awesome or args.rnn_dim),
            "--baseline excludes --crf, --rnn_dim and --awesome",
        ),
        (
            args.pretrained and (args.baseline or args.rnn_dim or args.encoder or args.states),
            "--pretrained excludes --baseline, --rnn_dim, --encoder and --states",
        ),
        (args.crf and args.order == 2, "--order 2 is for HMMs; a CRF has order 0 or 1"),
        (args.crf and args.method not in (None, "sgd"), f"--method {args.method} is for HMMs; a CRF trains by sgd"),
        (args.states and (args.crf or args.awesome or args.baseline), "--states is for the plain HMM alone"),
        (new and args.method in ("gibbs", "spectral") and not args.states, f"--method {args.method} needs --states K"),
        (args.states and args.order not in (None, 1), "--states needs a bigram HMM"),
        (new and args.finetune and not args.lexicon, "--finetune needs word embeddings to tune; give --lexicon"),
        (new and args.lexicon_only and not args.lexicon, "--lexicon_only needs word embeddings; give --lexicon"),
        (args.nbest and args.output_format not in (None, "jsonl"), "--nbest needs --output_format jsonl"),
        (args.explain and args.output_format not in (None, "jsonl"), "--explain needs --output_format jsonl"),
        (args.suspects and args.partial, "--suspects would doubt every O of a --partial file, so it excludes that"),
        (args.suspects and args.states, "--suspects judges given tags, so it excludes --states"),
        (args.gpu and args.device == "cpu", "--gpu conflicts with --device cpu"),
        (args.verbose and args.quiet, "--verbose conflicts with --quiet"),
    ]
    return next((message for broken, message in rules if broken), None)
