"""The matrices A and B as the handout lays them out, for people to read and to edit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .. import ChaintagError
from ..console import show


class Matrices:
    """A and B for a model's two tables. `columns` gives each column of B its row in the table.

    The tables hold probabilities if `normalised`, and otherwise potentials.
    """

    def __init__(self, tables: Sequence[Tensor], columns: Tensor, normalised: bool) -> None:
        a, b = tables
        self._k, self._columns, self._rows, self._normalised = b.shape[1], columns, len(b), normalised
        self.shown = {"A": self._square(a), "B": nn.functional.pad(b[columns].T, (0, 0, 0, 2))}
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
        self._table(name, matrix)
        self.shown[name], self._assigned = matrix, True

    def tables(self) -> list[Tensor]:
        """Back from the matrices as they now stand."""
        a, b = (self._table(name, matrix) for name, matrix in self.shown.items())
        return [a, b.new_zeros(self._rows, self._k).index_copy(0, self._columns, b.T)]

    def _table(self, name: str, matrix: Tensor) -> Tensor:
        """The part that is used: A bordered, or B without the rows of EOS and BOS."""
        k = self._k
        used = _reorder(matrix, [k + 1, *range(k)], [k, *range(k)]) if name == "A" else matrix[:k]
        if not self._normalised:
            if not ((used >= 0) & used.isfinite()).all():
                raise ChaintagError(f"the potentials in {name} must be finite, and at least 0")
        elif not ((used >= 0).all() and ((used.sum(-1) - 1).abs() < 0.01).all()):
            raise ChaintagError(f"each row of {name} that is used must be a probability distribution")
        return used

    def _square(self, table: Tensor) -> Tensor:
        """From a bordered table to the tagset's order, with zeros in EOS's row and BOS's column."""
        tags, zeros = range(1, self._k + 1), self._k + 1
        return _reorder(nn.functional.pad(table, (0, 1) * table.dim()), [*tags, zeros, 0], [*tags, 0, zeros])


def _reorder(table: Tensor, earlier: list[int], following: list[int]) -> Tensor:
    for axis, order in enumerate([*[earlier] * (table.dim() - 1), following]):
        table = table.index_select(axis, torch.tensor(order, device=table.device))
    return table


def _print_matrix(title: str, matrix: Tensor, rows: Iterable[str], columns: Iterable[str]) -> None:
    lines = [title, "\t".join(["", *map(str.strip, columns)])]
    for name, row in zip(rows, matrix.tolist(), strict=True):
        lines.append("\t".join([name, *(f"{p:.3f}" for p in row)]))
    show("\n".join(lines) + "\n\n")


class WithMatrices:
    """For a model with stationary scores. Assign to `A` and `B`, or edit them in place."""

    _matrices: Matrices | None = None  # while the user holds A and B
    census: Any
    device: torch.device
    generative: ClassVar[bool]
    settings: Any
    tagset: Any
    vocab: Any

    def _tables(self) -> list[Tensor]:
        """log A, bordered, and log Bᵀ (V, K)."""
        raise NotImplementedError

    def _adopt(self, tables: list[Tensor]) -> None:
        """Set the parameters so that A and Bᵀ are these."""
        raise NotImplementedError

    @property
    def A(self) -> Tensor:
        """(k, k) p(t | s) or φ_A(s, t), indexed by `tagset`; (k, k, k) at order 2."""
        return self._open().shown["A"]

    @A.setter
    def A(self, matrix: Tensor) -> None:
        self._open().assign("A", matrix)

    @property
    def B(self) -> Tensor:
        """(k, V) p(w | t) or φ_B(t, w), indexed by `tagset`, and by `vocab` without EOS and BOS."""
        return self._open().shown["B"]

    @B.setter
    def B(self, matrix: Tensor) -> None:
        self._open().assign("B", matrix)

    @torch.inference_mode(False)
    def updateAB(self) -> None:
        """Take in any changes made to `A` and `B`. Every use of the model does so first."""
        tables = self._matrices.tables() if self._matrices and self._matrices.edited else None
        self._matrices = None
        if tables:
            self._adopt([table.to(self.device) for table in tables])

    def printAB(self) -> None:
        """Print both matrices, with tabs between the columns."""
        tags = list(self.tagset)
        histories = tags if self.settings.order < 2 else [f"{r} {s}" for r in tags for s in tags]
        _print_matrix("Transition matrix A:", self.A.flatten(0, -2), histories, tags)
        _print_matrix("Emission matrix B:", self.B, tags, self.vocab[:-2])

    @torch.inference_mode(False)
    def _open(self) -> Matrices:
        if self._matrices is None:
            columns = torch.from_numpy(self.census.word_ids(self.vocab[:-2])).to(self.device)
            self._matrices = Matrices([table.detach().exp() for table in self._tables()], columns, self.generative)
        return self._matrices

    def _settle(self) -> None:
        self.updateAB()
