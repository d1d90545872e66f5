"""Bases in which any function of the five-point Laplacian is diagonal.

A symbol g(|ξ|²) is taken at the eigenvalues of the grid's own Laplacian, not at the exact
wavenumbers. That is of second order in the cell size, but it is the law of a true jump process on
the cells: a point release does not ring, and the thinnest tail stays positive.

Drift that is the same everywhere, as one shift of a solution that was found without it.

Differences smear whatever has not jumped, by a variance of the cell times the distance carried. One
shift by a quadratic B-spline adds a quarter of a cell squared however far it goes. It keeps
densities positive, and has a continuous derivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from ..grid import Floats, Grid

# From eigenvalues of −Δ to a stack of arrays of their shape: a symbol and its derivatives.
Symbol = Callable[[Floats], Floats]
# The coefficients of a stack of fields, of shape (fields, modes): real or complex by the basis.
Modes = NDArray
Padding = Literal["edge", "constant"]


def product(a: Modes, b: Modes) -> Modes:
    """The product of two stacks, each of a value and its derivatives."""
    both = a[0] * b
    both[1:] += a[1:] * b[0]
    return both


def _eigenvalues(grid: Grid, down: Floats, across: Floats) -> Floats:
    """Those of −Δ for waves that turn by these angles from one row, and column, to the next."""
    return (2 * np.sin(down / 2) / grid.dy)[:, None] ** 2 + (2 * np.sin(across / 2) / grid.dx) ** 2


def jump_rates(grid: Grid, symbol: Symbol, halves: tuple[int, int]) -> Floats:
    """The rate of a jump by 0, 1, … `halves` rows and columns, on a torus of twice that size."""
    rates = -symbol(_eigenvalues(grid, *(np.linspace(0, np.pi, half + 1) for half in halves)))
    axes = [axis + 1 for axis, half in enumerate(halves) if half]
    return np.asarray(fft.idctn(rates, 1, axes=axes))


@dataclass(frozen=True)
class Cosines:
    """The grid between mirrors: nothing leaves it, and nothing wraps round."""

    grid: Grid

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.shape

    def forward(self, fields: Floats) -> Modes:
        """The coefficients of a stack of fields, of shape (fields, modes)."""
        return np.reshape(np.asarray(fft.dctn(fields, axes=(1, 2))), (len(fields), -1))

    def inverse(self, modes: Modes) -> Floats:
        return np.asarray(fft.idctn(modes.reshape(-1, *self.shape), axes=(1, 2)))

    def extend(self, array: ArrayLike, mode: Padding = "edge") -> Floats:
        """An array on the grid, as one on all the basis's cells."""
        return np.asarray(array)

    def crop(self, fields: Floats) -> Floats:
        """The part of the fields that lies on the grid."""
        return fields

    def generator(self, symbol: Symbol) -> Floats:
        """The rate of change of each mode under −`symbol`, of shape (stack, modes)."""
        rates = -symbol(_eigenvalues(self.grid, *(np.pi * np.arange(n) / n for n in self.shape)))
        return rates.reshape(len(rates), -1)


@dataclass(frozen=True)
class Waves:
    """The grid on a torus, with a margin on every side of at least `padding` times its size.

    An axis of one cell has no margin, so a single row is a line.
    """

    grid: Grid
    padding: float

    @cached_property
    def shape(self) -> tuple[int, int]:
        rows, columns = (
            2 * int(fft.next_fast_len(int(np.ceil(n / 2 + n * self.padding)), True) or 1)
            if n > 1
            else 1
            for n in self.grid.shape
        )
        return rows, columns

    @cached_property
    def _margins(self) -> list[tuple[int, int]]:
        spare = [whole - n for whole, n in zip(self.shape, self.grid.shape, strict=True)]
        return [(n // 2, n - n // 2) for n in spare]

    def forward(self, fields: Floats) -> Modes:
        """The coefficients of a stack of fields, of shape (fields, modes)."""
        return np.reshape(np.asarray(fft.rfft2(fields)), (len(fields), -1))

    def inverse(self, modes: Modes) -> Floats:
        fields = np.empty((len(modes), *self.shape))
        for field, own in zip(fields, modes, strict=True):  # one at a time stays in the cache
            field[:] = np.asarray(fft.irfft2(own.reshape(self.shape[0], -1), self.shape))
        return fields

    def extend(self, array: ArrayLike, mode: Padding = "edge") -> Floats:
        """An array that broadcasts to the grid, as one that broadcasts to the torus."""
        array = np.asarray(array)
        if array.ndim < 2:
            return array
        pairs = zip(self._margins, np.shape(array)[-2:], strict=True)
        widths = [margin if n > 1 else (0, 0) for margin, n in pairs]
        return np.pad(array, [(0, 0)] * (np.ndim(array) - 2) + widths, mode)

    def crop(self, fields: Floats) -> Floats:
        """The part of the fields that lies on the grid."""
        (top, _), (left, _) = self._margins
        return fields[..., top : top + self.grid.rows, left : left + self.grid.columns]

    def generator(self, symbol: Symbol) -> Floats:
        """The rate of change of each mode under −`symbol`, of shape (stack, modes).

        A plain FFT would bring every long jump back from the far side, an error that a power-law
        tail lets fall only slowly with the margin. So the rates come from a torus three times the
        size, and a jump of more than half this torus is lost instead.
        """
        down, across = (n // 2 for n in self.shape)
        rates = jump_rates(self.grid, symbol, (3 * down, 3 * across))[:, : down + 1, : across + 1]
        axes = [axis + 1 for axis, size in enumerate((down, across)) if size]
        half = np.asarray(fft.dctn(rates, 1, axes=axes))
        return np.concatenate([half, half[:, -2:0:-1]], axis=1).reshape(len(half), -1)

    def hop(self, rows: int, columns: int) -> Modes:
        """The rate of change of each mode when all move by this many cells at unit rate."""
        turns = rows * fft.fftfreq(self.shape[0])[:, None] + columns * fft.rfftfreq(self.shape[1])
        return np.expm1(-2j * np.pi * turns).ravel()


Basis = Cosines | Waves


_STRIDE = 0.25  # in cells: the travel within one piece of a window, which is read at its middle


@dataclass(frozen=True, eq=False)
class Carriage:
    """Travel from the time `start`, along each axis of a `basis` that has `speeds`.

    They are in cells a unit of time, down the rows (0) or along them (1), and each is a stack of a
    value and its derivatives.
    """

    basis: Waves
    speeds: dict[int, Floats]
    start: float

    def stops(self, starts: Floats, ends: Floats) -> Floats:
        """The times that cut these windows into pieces with little travel in each."""
        fastest = max(abs(speed[0]) for speed in self.speeds.values())
        # A power of two stays the same as the speed changes a little, so derivatives stay exact.
        piece = 2 ** np.floor(np.log2(_STRIDE / max(fastest, 1e-300)))
        times = np.arange(self.start, ends.max(initial=self.start), piece)
        opened = np.searchsorted(np.sort(starts), times)
        return times[opened > np.searchsorted(np.sort(ends), times, "right")]

    def carry(self, time: float, modes: Modes) -> Modes:
        """The modes of a density and its sensitivities, once carried until this `time`."""
        for axis, speed in self.speeds.items():
            cells = speed * (time - self.start)
            whole = round(cells[0])
            part = cells[0] - whole
            hops = [np.roll([whole + k, 0], axis) for k in (-1, 0, 1)]
            waves = np.array([1 + self.basis.hop(*hop) for hop in hops])
            shift = np.outer(cells, [part - 0.5, -2 * part, part + 0.5] @ waves)
            shift[0] = [(0.5 - part) ** 2 / 2, 0.75 - part**2, (0.5 + part) ** 2 / 2] @ waves
            modes = product(shift, modes)
        return modes
