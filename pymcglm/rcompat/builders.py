"""R's builders of the matrix predictor. Each returns a list of sparse matrices; join with +.

A row that lacks a value the builder needs gets NaN on the diagonal. The fit then stops with an
error, unless it drops that row anyway.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm._arrays import Ints
from pymcglm._errors import InputError, check_choice, suggests_keywords, unknown, warn
from pymcglm._memory import check_memory
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import expand, right_side
from pymcglm.design.matrix import learn_design
from pymcglm.design.syntax import Name
from pymcglm.design.table import as_frame, get_series, read_column
from pymcglm.design.values import Factor, as_factor, level_label
from pymcglm.rcompat.dollars import with_dollars_read
from pymcglm.rcompat.matrix_lists import Matrices, flattened
from pymcglm.structures.base import Structure
from pymcglm.structures.grouped import Heteroscedastic, Identity
from pymcglm.structures.groups import group_codes
from pymcglm.structures.related import CAR, Twin, adjacency_matrix, is_dizygotic
from pymcglm.structures.serial import InverseDistance, MovingAverage, RandomWalk, Unstructured


def _on_all_rows(matrices: Sequence[Any], rows: Ints, size: int) -> Matrices:
    if len(rows) == size:
        return Matrices(matrix.tocsr() for matrix in matrices)
    spread = sparse.eye_array(size, format="csr")[rows]
    gaps = np.setdiff1d(np.arange(size), rows)
    marks = sparse.csr_array((np.full(len(gaps), np.nan), (gaps, gaps)), shape=(size, size))
    return Matrices(sparse.csr_array(spread.T @ matrix @ spread + marks) for matrix in matrices)


def _reader(data: Any) -> Evaluator:
    """It does not outlive the call, so it needs no copy of a frame."""
    return Evaluator(data if isinstance(data, pd.DataFrame) else as_frame(data))


def _build(structure: Structure, data: Any) -> Matrices:
    evaluator = _reader(data)
    rows = evaluator.complete_rows(structure._needs(evaluator))
    matrices = [part.matrix.to_sparse() for part in structure._components(evaluator, rows)]
    return _on_all_rows(matrices, rows, len(evaluator.frame))


def _with_time_as_factor(data: Any, time: str) -> pd.DataFrame:
    """R turns text into a factor, with its levels in alphabetical order."""
    frame = as_frame(data)
    value = read_column(frame, time)
    if isinstance(value, Factor) and value.from_text:
        frame[time] = pd.Categorical.from_codes(value.codes, pd.Index(value.levels))
    return frame


@suggests_keywords
def mc_id(data: Any) -> Matrices:
    """The identity matrix."""
    return _build(Identity(), data)


@suggests_keywords
def mc_mixed(formula: str, data: Any) -> Matrices:
    """X X' for each term of a formula such as '~ 0 + subject/x', then each pair's cross product."""
    (formula,), frame = with_dollars_read([formula], data)
    evaluator = _reader(frame)
    predictor = expand(right_side(formula))
    rows = evaluator.complete_rows(predictor.variables)
    design = learn_design(predictor, evaluator, rows)
    for term in design.terms:
        if term.variables and all(variable.levels is None for variable in term.variables):
            warn(
                f"In mc_mixed, '{term.label}' is numeric, so it is a covariate, as in R. If it "
                f"names groups, write factor({term.variables[0].label})."
            )
    blocks = {term.label: design.sparse_term(term, evaluator, rows) for term in design.terms}
    for label, block in blocks.items():
        block.eliminate_zeros()
        sizes = np.bincount(block.indices, minlength=1)
        check_memory(
            40.0 * len(blocks) * np.sum(sizes**2.0),
            f"mc_mixed's matrix for '{label}', with a group of {sizes.max():,} rows,",
        )
    matrices = [block @ block.T for block in blocks.values()]
    for first, second in itertools.combinations(blocks, 2):
        if blocks[first].shape != blocks[second].shape:
            raise InputError(
                f"In mc_mixed, '{first}' and '{second}' have different numbers of columns, so they "
                "have no covariance. Give each its own mc_mixed, and join them with +."
            )
        half = blocks[first] @ blocks[second].T
        matrices.append(half + half.T)
    return _on_all_rows(matrices, rows, len(evaluator.frame))


@suggests_keywords
def mc_ma(id: str, time: str, data: Any, order: int = 1) -> Matrices:
    """1 where two times of a group are exactly `order` apart."""
    return _build(MovingAverage(id, time, order), _with_time_as_factor(data, time))


@suggests_keywords
def mc_rw(id: str, time: str, data: Any, order: int = 1, proper: bool = False) -> Matrices:
    """The precision of a random walk; if `proper`, its diagonal and then the rest."""
    return _build(RandomWalk(id, time, order, proper), _with_time_as_factor(data, time))


@suggests_keywords
def mc_dist(id: str, time: str | Sequence[str], data: Any, method: str = "euclidean") -> Matrices:
    """1 / distance within each group. A factor's levels must be numbers, and count as those."""
    frame = as_frame(data)
    for column in [time] if isinstance(time, str) else time:
        if isinstance(value := read_column(frame, column), Factor):
            try:
                frame[column] = np.array([*map(float, value.levels), np.nan])[value.codes]
            except ValueError:
                raise InputError(f"mc_dist needs numbers, but '{column}' holds text.") from None
    metric = "euclidean" if method == "minkowski" else method  # R's default exponent is 2
    return _build(InverseDistance(id, time, metric), frame)


@suggests_keywords
def mc_ns(id: str, data: Any, group: str | None = None, marca: Any = None) -> Matrices:
    """A 0/1 matrix for each pair of occasions; zero for the rows where `group` is `marca`."""
    matrices = _build(Unstructured(id), data)
    if group is None and marca is None:
        return matrices
    if group is None or marca is None:
        raise InputError("mc_ns needs both group and marca, or neither.")
    factor = as_factor(read_column(as_frame(data), group))
    if level_label(marca) not in factor.levels:
        raise InputError(unknown(f"level of '{group}':", marca, factor.levels))
    others = factor.codes != factor.levels.index(level_label(marca))
    kept = sparse.diags_array(np.where(factor.codes < 0, np.nan, others))
    return Matrices(sparse.csr_array(kept @ matrix @ kept) for matrix in matrices)


@suggests_keywords
def mc_dglm(formula: str, id: str, data: Any) -> Matrices:
    """diag(column) for each column of a model matrix. `id` must exist, and changes nothing."""
    get_series(_reader(data).frame, id)
    (formula,), data = with_dollars_read([formula], data)
    return _build(Heteroscedastic(formula), data)


@suggests_keywords
def mc_car(list_neigh: Sequence[Any], intrinsic: bool = False) -> Matrices:
    """D and -W, or D - W. Neighbours count from 1, and a lone 0 means none, as in spdep."""
    lists: list[Any] = [[] if np.array_equal(np.ravel(each), [0]) else each for each in list_neigh]
    sites = pd.DataFrame(index=range(len(lists)))
    return _build(CAR(adjacency_matrix(lists, first=1), intrinsic), sites)


@suggests_keywords
def mc_twin(
    id: str,
    twin_id: str,
    type: str,
    replicate: str | None = None,
    structure: str | None = None,
    data: Any = None,
) -> Matrices:
    """The matrices of a twin model: ACE, ADE, AE, CE, E, full, flex or uns.

    `replicate` is the column of occasions, where each twin is measured several times.
    """
    free = ["full", "flex", "uns"]
    check_choice("twin structure", structure, ["ACE", "ADE", "AE", "CE", "E", *free])
    if replicate is not None and structure not in (*free, "E"):
        raise InputError(
            f"R defines no {structure} model with replicate: its matrices have a row for each "
            "pair, and cannot be fitted. Use 'uns', 'flex' or 'full', or make each occasion a "
            "response."
        )
    evaluator = _reader(data)
    within = [twin_id] if replicate is None else [twin_id, replicate]
    rows = evaluator.complete_rows([Name(id), Name(type), *map(Name, within)])
    individuals = group_codes([id, *within], evaluator, rows)
    repeated = rows[pd.Series(individuals).duplicated().to_numpy()]
    evaluator.refuse(Name(within[-1]), repeated, "is repeated within a pair")
    if structure in free:
        matrices = _free_twin_matrices(str(structure), id, within, type, evaluator, rows)
    elif replicate is not None:
        matrices = [sparse.eye_array(len(rows))]
    else:
        parts = Twin(id, type, str(structure))._components(evaluator, rows)
        matrices = [part.matrix.to_sparse() for part in parts]
    return _on_all_rows(matrices, rows, len(evaluator.frame))


def _free_twin_matrices(
    structure: str, id: str, within: list[str], type: str, evaluator: Evaluator, rows: Ints
) -> list[Any]:
    """The variances; a covariance for each two measurements of a pair; and those again for dz."""
    pairs, dizygotic = group_codes(id, evaluator, rows), is_dizygotic(type, evaluator, rows)
    first = np.unique(pairs, return_index=True)[1][pairs]
    evaluator.refuse(
        Name(type), rows[dizygotic != dizygotic[first]], "differs between the twins of a pair"
    )
    values = [evaluator.finite(Name(name), rows) for name in within]
    twin, *times = (np.unique(as_factor(each).codes, return_inverse=True)[1] for each in values)
    order = pd.Series(twin).groupby(pairs).rank(method="dense").to_numpy(int) - 1
    evaluator.refuse(Name(id), rows[order > 1], "names a pair of more than two twins")
    twin = twin if twin.max() < 2 else order  # each twin may have an id of its own
    effects = [[twin > 0], [dizygotic]]
    for time, value in zip(times, values[1:], strict=True):
        levels = [time == k for k in range(1, time.max() + 1)]
        effects.append([value] if isinstance(value, np.ndarray) else levels)
    crossed = [
        np.prod(columns, axis=0)
        for degree in range(1, len(effects) + 1)
        for term in itertools.combinations(effects, degree)
        for columns in itertools.product(*term)
    ]
    variances = [np.ones(len(rows)), *{"full": crossed, "flex": [dizygotic], "uns": []}[structure]]
    occasions = times[0].max() + 1 if times else 1
    place = twin * occasions + (times[0] if times else 0)
    shape = len(rows), pairs.max() + 1
    members = [
        sparse.csr_array(((place == k).astype(float), (np.arange(len(rows)), pairs)), shape=shape)
        for k in range(2 * occasions)
    ]
    between = [a @ b.T + b @ a.T for a, b in itertools.combinations(members, 2)]
    only_dz = sparse.diags_array(dizygotic.astype(float))
    diagonals = [sparse.diags_array(np.asarray(each, float)) for each in variances]
    return [*diagonals, *between, *(only_dz @ each for each in between)]


@suggests_keywords
def mc_complete_data(data: Any, id: str, index: str, id_exp: Sequence[Any]) -> pd.DataFrame:
    """Add empty rows, so that each `id` has every value of `id_exp` in the column `index`."""
    frame = as_frame(data)
    subjects, times = get_series(frame, id), get_series(frame, index)
    evaluator, expected = Evaluator(frame), list(dict.fromkeys(id_exp))
    evaluator.refuse(Name(id), np.flatnonzero(subjects.isna()), "is missing")
    evaluator.refuse(Name(index), np.flatnonzero(~times.isin(expected)), "is not in id_exp")
    evaluator.refuse(Name(index), np.flatnonzero(frame.duplicated([id, index])), "is repeated")
    cells = [subjects.drop_duplicates().sort_values(), pd.Series(expected, dtype=times.dtype)]
    grid = pd.MultiIndex.from_product(cells, names=[id, index]).to_frame(index=False)
    return grid.merge(frame, how="left", on=[id, index])[frame.columns]


@suggests_keywords
def mc_remove_na(matrix_pred: Sequence[Any], cod: Any) -> Matrices:
    """Drop rows and columns: `cod` lists them counting from 1, or is a mask of those to drop."""
    matrix_pred = flattened(matrix_pred)
    size, given = np.shape(matrix_pred[0])[0], np.atleast_1d(cod)
    is_mask = given.dtype == bool
    if len(given) != size if is_mask else not np.isin(given, np.arange(1, size + 1)).all():
        raise InputError(f"cod must list rows from 1 to {size}, as R counts, or be a mask of them.")
    kept = np.flatnonzero(~given) if is_mask else np.setdiff1d(np.arange(size), given - 1)
    return Matrices(sparse.csr_array(matrix)[kept][:, kept] for matrix in matrix_pred)
