"""Orthonormal bases of columns, and the names of columns that repeat others."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, lapack

from pymcglm._arrays import Bools, Floats
from pymcglm._errors import InputError, listing

# A column is dependent when less than this share of its length lies outside the earlier ones.
_TOLERANCE = 1e-10
_BLOCK = 64


def triangular_factor(columns: Floats) -> Floats:
    """The square R of columns = QR."""
    width = columns.shape[1]
    gram = columns.T @ columns
    lengths = np.sqrt(gram.diagonal())
    if lengths.all() and np.isfinite(lengths).all():
        cosines = gram / (lengths[:, None] * lengths)
        # Cholesky is many times faster than Householder, and as good when well conditioned.
        if width and not lapack.dpotrf(cosines - 1e-7 * np.eye(width))[1]:
            return lapack.dpotrf(cosines)[0] * lengths
    factor = np.linalg.qr(columns, mode="r")
    return np.vstack([factor, np.zeros((width - len(factor), width))])


def householder_factor(columns: Floats) -> Floats:
    """That R to full precision, but for the signs of its rows. No fewer rows than columns."""
    if columns.shape[1] == 1:
        return np.array([[blas.dnrm2(columns[:, 0])]])
    return np.asarray(np.linalg.qr(columns, mode="r"))


def independent_columns(matrix: Floats, tolerance: float = _TOLERANCE) -> Bools:
    """The columns that earlier ones do not determine, which are those that R's lm keeps."""
    lengths = np.linalg.norm(matrix, axis=0)
    places = np.flatnonzero(lengths)
    unit = matrix[:, places] / lengths[places]
    if len(unit) > len(places):
        unit = triangular_factor(unit)
    kept, basis, rank = np.zeros(len(lengths), bool), np.zeros((min(unit.shape), len(unit))), 0
    # Gram and Schmidt's process, twice over, and in blocks for speed.
    for start in range(0, len(places), _BLOCK):
        block, first = unit[:, start : start + _BLOCK].T, rank
        for _ in range(2):
            block = block - block @ basis[:first].T @ basis[:first]
        for place, column in zip(places[start:], block, strict=False):
            for _ in range(2):
                column = column - basis[first:rank] @ column @ basis[first:rank]
            if (length := np.linalg.norm(column)) > tolerance and rank < len(basis):
                kept[place], basis[rank], rank = True, column / length, rank + 1
    return kept


def dependencies(factor: Floats, names: Sequence[str]) -> dict[str, list[str]]:
    """For each column that earlier ones determine, the names of those. A zero column has none."""
    lengths = np.linalg.norm(factor, axis=0)
    if (np.abs(np.diag(factor)) > _TOLERANCE * lengths).all():
        return {}
    unit, kept = factor / np.where(lengths > 0, lengths, 1), independent_columns(factor)
    weights, sources = (
        np.linalg.lstsq(unit[:, kept], unit[:, ~kept], rcond=None)[0],
        np.flatnonzero(kept),
    )
    return {
        names[position]: [names[k] for k in sources[(abs(own) > 1e-7) & (sources < position)]]
        for position, own in zip(np.flatnonzero(~kept).tolist(), weights.T, strict=True)
    }


def describe_dependencies(found: dict[str, list[str]], zero: str) -> str:
    parts = [
        f"'{name}' is a combination of {listing(sources)}" if sources else f"'{name}' {zero}"
        for name, sources in found.items()
    ]
    return "; ".join(parts[:5]) + (f"; and {len(parts) - 5} more" if len(parts) > 5 else "")


def orthonormalise(matrix: Floats, names: Sequence[str], owner: str) -> tuple[Floats, Floats]:
    """Return (basis, T), where basis = matrix @ T has orthogonal columns of mean square 1."""
    factor = triangular_factor(matrix)
    if found := dependencies(factor, names):
        raise InputError(
            f"{owner} has collinear columns: "
            f"{describe_dependencies(found, 'is zero in every row')}. "
            "Remove a term, or merge levels."
        )
    transform = invert_triangular(factor) * np.sqrt(len(matrix))
    return (transform.T @ matrix.T).T, transform


def invert_triangular(factor: Floats) -> Floats:
    """Of an upper triangular matrix, which has zeros below its diagonal."""
    if not factor.size:
        return factor
    inverse, failure = lapack.dtrtri(np.asarray_chkfinite(factor))
    if failure:
        raise np.linalg.LinAlgError("singular matrix")
    return inverse
