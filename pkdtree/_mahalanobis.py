"""The columns in which the engine holds points under the Mahalanobis distance.

cpp/geometry/mahalanobis.hpp describes them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._types import Coordinates, Floats

# A given column is scaled to this share of the extent of the whitened points, or less.
_UNSPLIT = 2.0**-8
_MOST_ERROR = 0.25  # beyond this, rounding decides the distance


class Form(NamedTuple):
    """What the engine needs besides the whitening. Pickles hold these fields as a plain tuple."""

    scales: Floats  # of the given columns: powers of two
    matrix: Floats  # the inverse covariance of the scaled columns
    drift: float  # of a whitened point, for each unit of its largest coordinate
    error: float  # of a squared distance, in proportion to it


def factorize(inverse_covariance: Floats) -> tuple[Floats, Form]:
    """The matrix after which the distance is Euclidean, and the bounds on its rounding.

    Raises ``LinAlgError`` if the matrix is not positive definite by more than rounding.
    """
    given = np.asarray(inverse_covariance, np.float64)
    # A quadratic form depends only on the symmetric part of its matrix.
    whitening = np.asarray(np.linalg.cholesky(given / 2 + given.T / 2), np.float64)
    back, size = np.abs(np.linalg.inv(whitening)), np.abs(whitening)
    # A sum of m products errs by at most this share of the sum of their sizes. `back` bounds a
    # difference by its whitened one, which turns such errors into shares of a distance.
    rounding = (len(given) + 2) * np.finfo(np.float64).eps
    spread = back @ size
    products = back @ np.abs(given) @ back.T + spread @ spread.T
    drift = rounding * np.linalg.norm(spread, 2)
    error = 4 * (rounding * np.linalg.norm(products, 2) + drift)
    if not error < _MOST_ERROR:
        raise np.linalg.LinAlgError("the matrix is nearly singular")
    scales = np.ldexp(_UNSPLIT, -np.frexp(back.sum(axis=0))[1])
    matrix = np.ascontiguousarray(given / scales / scales[:, None])
    return whitening, Form(scales, matrix, float(4 * drift * np.sqrt(len(given))), float(error))


def whitened(centered: Coordinates, whitening: Floats) -> Floats:
    # A matrix product rounds a row by its place in the batch, which would part equal points.
    columns = np.zeros(centered.shape[::-1])
    for column, factors in zip(centered.T, whitening, strict=True):
        columns += np.multiply.outer(factors, column)
    return np.ascontiguousarray(columns.T)


def columns(points: Coordinates, white: Floats, form: Form) -> Floats:
    drifts = form.drift * np.abs(white).max(axis=1, keepdims=True)
    return np.ascontiguousarray(np.hstack([white, points * form.scales, drifts]))
