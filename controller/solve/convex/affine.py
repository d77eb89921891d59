"""Arrays of expressions that are linear in a program's variables."""

from collections.abc import Sequence
from typing import Any, Union

import numpy as np

Operand = Union["Affine", np.ndarray, float]


class Affine:
    """`value + Σ weight·x[index]`, summed over the last axis of `weight` and `index`.

    Every variable is a change from the restriction point, so `value` is the expression's value at that point.
    """

    __array_ufunc__ = None  # so that `array * affine` comes here

    def __init__(self, value: np.ndarray, weight: np.ndarray, index: np.ndarray) -> None:
        self.value, self.weight, self.index = value, weight, index

    @classmethod
    def constant(cls, value: np.ndarray | float) -> "Affine":
        value = np.asarray(value, dtype=float)
        return cls(value, np.zeros((*value.shape, 0)), np.zeros((*value.shape, 0), dtype=int))

    @classmethod
    def join(cls, parts: Sequence["Affine"], axis: int) -> "Affine":
        """Like `np.concatenate`."""
        width = max(part.weight.shape[-1] for part in parts)

        def padded(array: np.ndarray) -> np.ndarray:
            if array.shape[-1] == width:
                return array
            return np.concatenate([array, np.zeros((*array.shape[:-1], width - array.shape[-1]), array.dtype)], -1)

        return cls(
            np.concatenate([part.value for part in parts], axis),
            np.concatenate([padded(part.weight) for part in parts], axis),
            np.concatenate([padded(part.index) for part in parts], axis),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def change(self) -> "Affine":
        """The expression less its value at the restriction point."""
        return Affine(np.zeros(self.shape), self.weight, self.index)

    def at(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.value + np.einsum("...k,...k->...", self.weight, x.take(self.index)))

    def sum(self) -> "Affine":
        """Over the last axis."""
        shape = (*self.shape[:-1], self.shape[-1] * self.weight.shape[-1])
        return Affine(self.value.sum(axis=-1), self.weight.reshape(shape), self.index.reshape(shape))

    def times(self, matrix: np.ndarray) -> "Affine":
        """Like `self @ matrix`, for two dimensions."""
        used = np.flatnonzero(matrix.any(axis=1))
        return (self[:, None, used] * matrix[used].T).sum()

    def mixed(self, matrix: np.ndarray) -> "Affine":
        """Like `matrix @ self`, for two dimensions."""
        width = int(np.count_nonzero(matrix, axis=1).max(initial=0))
        rows = np.argsort(matrix == 0, axis=1, kind="stable")[:, :width]
        factors = np.take_along_axis(matrix, rows, axis=1)
        return (self[rows[:, None, :], np.arange(self.shape[1])[:, None]] * factors[:, None, :]).sum()

    def select(self, entries: np.ndarray) -> "Affine":
        """Like `self[entries]` for a mask of the whole shape, and several times faster."""
        places, shape = np.flatnonzero(entries), (self.value.size, self.weight.shape[-1])
        weight, index = self.weight.reshape(shape), self.index.reshape(shape)
        return Affine(self.value.take(places), weight.take(places, axis=0), index.take(places, axis=0))

    def __getitem__(self, key: Any) -> "Affine":
        return Affine(self.value[key], self.weight[key], self.index[key])

    def __add__(self, other: Operand) -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.value + other, self.weight, self.index)
        return Affine(
            self.value + other.value,
            np.concatenate([self.weight, other.weight], -1),
            np.concatenate([self.index, other.index], -1),
        )

    def __mul__(self, factor: np.ndarray | float) -> "Affine":
        weight = self.weight * (factor[..., None] if isinstance(factor, np.ndarray) else factor)
        index = self.index if weight.shape == self.index.shape else np.broadcast_to(self.index, weight.shape)
        return Affine(self.value * factor, weight, index)

    def __neg__(self) -> "Affine":
        return Affine(-self.value, -self.weight, self.index)

    def __sub__(self, other: Operand) -> "Affine":
        return self + -other

    def __rsub__(self, other: np.ndarray | float) -> "Affine":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__
