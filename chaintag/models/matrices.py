"""The matrices A and B as the handout lays them out, for people to read, to edit and to take gradients of.

The models of hmm.py and crf.py compute with two *tables*: the transitions, bordered, and the emissions (V, K).
This file converts between those and the matrices, which are indexed by `tagset` and `vocab`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from chaintag import files
from chaintag.batches import Batch
from chaintag.errors import ChaintagError
from chaintag.inference.info import shows_matrices
from chaintag.models.tagger import Tagger
from chaintag.trellis import BOUNDARY, Chain, Potentials


class TaggerWithMatrices(Tagger):
    """A model whose scores do not depend on position. Assign to `A` and `B`, or edit them in place."""

    accepts = (*Tagger.accepts, "lexicon_only")

    _matrices: _Matrices | None = None  # while the user holds them
    _gradients: dict[str, Tensor] | None = None  # of log A and log B, from `log_forward` and `log_prob`

    def log_tables(self) -> Sequence[Tensor]:
        """log A, bordered, and log Bᵀ (V, K)."""
        raise NotImplementedError

    def set_tables(self, transitions: Tensor, emissions: Tensor) -> None:
        """Set the parameters so that A and Bᵀ are these."""
        raise NotImplementedError

    def chain(self, batch: Batch, emissions: Tensor, transitions: Tensor) -> Potentials:
        """The batch's potentials, from each token's log `emissions` (N, K) and bordered log `transitions`."""
        if batch.keeps_gradients:
            emissions = _with_gradient_hook(emissions, partial(self._add_gradient_of_emissions, batch))
            transitions = _with_gradient_hook(transitions, self._add_gradient_of_transitions)
        return self.chain_of_tags(batch, emissions, transitions)

    def chain_of_tags(self, batch: Batch, emissions: Tensor, transitions: Tensor) -> Potentials:
        """Return first-order potentials, without `chain`'s hooks. A subclass with longer n-grams overrides this."""
        return Chain.bordered(batch.packing, emissions, transitions)

    # A and B

    @property
    def A(self) -> Tensor:
        """(k, k) p(t | s) or φ_A(s, t), indexed by `tagset`; (k, k, k) at order 2."""
        return self._open_matrices().shown["A"]

    @A.setter
    def A(self, matrix: Tensor) -> None:
        self._open_matrices().assign("A", matrix)

    @property
    def B(self) -> Tensor:
        """(k, V) p(w | t) or φ_B(t, w), indexed by `tagset`, and by `vocab` without EOS and BOS."""
        return self._open_matrices().shown["B"]

    @B.setter
    def B(self, matrix: Tensor) -> None:
        self._open_matrices().assign("B", matrix)

    def updateAB(self) -> None:
        """Apply any changes made to `A` and `B` to the parameters. Every use of the model does so first."""
        if self._matrices is None:
            return
        with torch.inference_mode(False):
            tables = self._matrices.as_tables() if self._matrices.edited else None  # an error leaves the edits open
            self._matrices = None
            if tables:
                self.set_tables(*(table.to(self.device) for table in tables))

    apply_edits = updateAB

    def printAB(self) -> None:
        """Print both matrices, with tabs between the columns."""
        tags = list(self.tagset)
        histories = tags if self.settings.order < 2 else [f"{r} {s}" for r in tags for s in tags]
        _print_matrix("Transition matrix A:", self.A.flatten(0, -2), histories, tags)
        _print_matrix("Emission matrix B:", self.B, tags, self.vocab[:-2])

    def tables_to_show(self) -> list[Tensor] | None:
        if not shows_matrices(len(self.counts.tags), len(self.counts.words), self.settings):
            return None
        return [table.detach().cpu() for table in self.log_tables()]

    @torch.inference_mode(False)
    def _open_matrices(self) -> _Matrices:
        if self._matrices is None:
            transitions, emissions = (table.detach().exp() for table in self.log_tables())
            self._matrices = _Matrices(transitions, emissions, self._row_of_each_word(), normalised=self.generative)
        return self._matrices

    def _row_of_each_word(self) -> Tensor:
        """For each column of B, its row in the table of emissions."""
        return torch.from_numpy(self.counts.word_ids(self.vocab[:-2])).to(self.device)

    # The gradients of log A and log B, which are expected counts (section F)

    @property
    def log_A(self) -> Tensor:
        """A copy of log A. `log_forward(s).backward()` adds the expected count of each transition to its `grad`."""
        return self._log_with_gradient("A", self.A)

    @property
    def log_B(self) -> Tensor:
        """A copy of log B. `log_forward(s).backward()` adds the expected count of each emission to its `grad`."""
        return self._log_with_gradient("B", self.B)

    def zero_grad(self) -> None:
        """Clear the gradients of the parameters, and of `log_A` and `log_B`."""
        super().zero_grad()
        for gradient in (self._gradients or {}).values():
            gradient.zero_()

    def _log_with_gradient(self, name: str, matrix: Tensor) -> Tensor:
        log = matrix.log().requires_grad_()
        log.grad = self._gradient(name, like=matrix)
        return log

    def _add_gradient_of_transitions(self, gradient: Tensor) -> None:
        self._add_gradient("A", _laid_out_as_a(gradient))

    def _add_gradient_of_emissions(self, batch: Batch, gradient: Tensor) -> None:
        by_word = gradient.new_zeros(self.counts.by_tag.shape).index_add(0, batch.tensor(batch.words), gradient)
        self._add_gradient("B", _laid_out_as_b(by_word, self._row_of_each_word()))

    def _add_gradient(self, name: str, gradient: Tensor) -> None:
        # The matrices are shown with the temperature already divided out.
        self._gradient(name, like=gradient).add_(gradient, alpha=self.state.temperature)

    def _gradient(self, name: str, like: Tensor) -> Tensor:
        """Return the gradient summed so far. It starts again from zero if the model has grown or moved."""
        self._gradients = self._gradients or {}
        total = self._gradients.get(name)
        if total is None or (total.shape, total.device) != (like.shape, like.device):
            total = self._gradients[name] = like.new_zeros(like.shape)
        return total


def _with_gradient_hook(tensor: Tensor, hook: Callable[[Tensor], None]) -> Tensor:
    """Return a copy of the tensor. Any backward pass calls `hook` with the copy's gradient."""
    copy = tensor.clone()
    if copy.requires_grad:
        copy.register_hook(hook)
    return copy


class _Matrices:
    """A and B for a model's two tables, which hold probabilities if `normalised`, and otherwise potentials.

    `words` gives each column of B its row in the table. corpora/tags.py shows how the tags' numbers differ.
    """

    def __init__(self, transitions: Tensor, emissions: Tensor, words: Tensor, normalised: bool) -> None:
        self._v, self._k = emissions.shape
        self._words = words
        self._normalised = normalised
        self.shown = {"A": _laid_out_as_a(transitions), "B": _laid_out_as_b(emissions, words)}
        self._original = {name: matrix.clone() for name, matrix in self.shown.items()}
        self._assigned = False

    @property
    def edited(self) -> bool:
        return self._assigned or any(not matrix.equal(self._original[name]) for name, matrix in self.shown.items())

    def assign(self, name: str, matrix: Tensor) -> None:
        old = self._original[name]
        matrix = torch.as_tensor(matrix).detach().to(old, copy=True)
        if matrix.shape != old.shape:
            raise ChaintagError(f"expected {name} to have shape {tuple(old.shape)}, got {tuple(matrix.shape)}")
        self._checked_entries(name, matrix)
        self.shown[name] = matrix
        self._assigned = True

    def as_tables(self) -> tuple[Tensor, Tensor]:
        """Return the model's two tables, from the matrices with their edits."""
        transitions = self._checked_entries("A", self.shown["A"])
        b = self._checked_entries("B", self.shown["B"])
        return transitions, b.new_zeros(self._v, self._k).index_copy(0, self._words, b.T)

    def _checked_entries(self, name: str, matrix: Tensor) -> Tensor:
        """Check and return the entries that are used: A bordered, or B without the rows of EOS and BOS."""
        tags, eos, bos = range(self._k), self._k, self._k + 1
        used = _reordered(matrix, earlier=[bos, *tags], following=[eos, *tags]) if name == "A" else matrix[:eos]
        non_negative = bool(((used >= 0) & used.isfinite()).all())
        if self._normalised and not (non_negative and ((used.sum(-1) - 1).abs() < 0.01).all()):
            raise ChaintagError(f"each row of {name} that is used must be a probability distribution")
        if not non_negative:
            raise ChaintagError(f"the potentials in {name} must be finite, and at least 0")
        return used


def _laid_out_as_a(bordered: Tensor) -> Tensor:
    """A bordered table in the order of `tagset`, with zeros in EOS's row and BOS's column."""
    k = len(bordered) - 1
    padded = nn.functional.pad(bordered, (0, 1) * bordered.dim())
    tags, zeros = range(1, k + 1), k + 1
    return _reordered(padded, earlier=[*tags, zeros, BOUNDARY], following=[*tags, BOUNDARY, zeros])


def _laid_out_as_b(emissions: Tensor, words: Tensor) -> Tensor:
    """A table (V, K) with a column for each of these `words`, and rows of zeros for EOS and BOS."""
    rows_for_eos_and_bos = (0, 0, 0, 2)
    return nn.functional.pad(emissions[words].T, rows_for_eos_and_bos)


def _reordered(table: Tensor, earlier: list[int], following: list[int]) -> Tensor:
    """The table with its last axis in the order `following`, and its others in the order `earlier`."""
    for axis in range(table.dim()):
        order = following if axis == table.dim() - 1 else earlier
        table = table.index_select(axis, torch.tensor(order, device=table.device))
    return table


def _print_matrix(title: str, matrix: Tensor, rows: Iterable[str], columns: Iterable[str]) -> None:
    lines = [title, "\t".join(["", *map(str.strip, columns)])]
    for name, row in zip(rows, matrix.tolist(), strict=True):
        lines.append("\t".join([name, *(f"{p:.3f}" for p in row)]))
    files.show("\n".join(lines) + "\n\n")
