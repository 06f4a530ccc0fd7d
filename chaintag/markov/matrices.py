"""The matrices A and B as the handout lays them out, for people to read and to edit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from .. import ChaintagError


class Matrices:
    """A and B for a model's two tables of probabilities. `columns` gives each column of B its row in the table."""

    def __init__(self, tables: Sequence[Tensor], columns: Tensor) -> None:
        a, b = tables
        self._k, self._columns, self._rows = b.shape[1], columns, len(b)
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
        if not ((used >= 0).all() and ((used.sum(-1) - 1).abs() < 0.01).all()):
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


def print_matrix(title: str, matrix: Tensor, rows: Iterable[str], columns: Iterable[str]) -> None:
    print(title, "\t".join(["", *map(str.strip, columns)]), sep="\n")
    for name, row in zip(rows, matrix.tolist(), strict=True):
        print(name, *(f"{p:.3f}" for p in row), sep="\t")
    print()
