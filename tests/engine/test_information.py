"""Dense, block and banded information matrices, against plain dense linear algebra."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from mortglm.engine.banded import BandedInformation
from mortglm.engine.information import BlockInformation, DenseInformation
from mortglm.engine.penalty import SparseEntries

SEEDS = range(25)


def positive_definite(rng, pattern):
    """Return a random symmetric matrix with this pattern of entries, and a dominant diagonal."""
    upper = np.triu(rng.normal(size=pattern.shape) * pattern, 1)
    matrix = upper + upper.T
    return matrix + np.diag(np.abs(matrix).sum(axis=1) + rng.uniform(1, 2, len(matrix)))


def random_dense(rng):
    size = rng.integers(1, 9)
    matrix = positive_definite(rng, np.ones((size, size)))
    return DenseInformation(matrix), matrix


def random_block(rng):
    """Return a `BlockInformation` with its parameters in random order, and its dense form."""
    block_size = rng.integers(1, 4)
    n_blocks = rng.integers(2, 5)
    n_border = rng.integers(0, 4)
    order = rng.permutation(block_size * n_blocks + n_border)
    border = order[:n_border]
    blocks = order[n_border:].reshape(block_size, n_blocks)

    matrix = positive_definite(rng, ~joins_two_blocks(blocks, len(order)))
    information = BlockInformation(
        matrix[blocks[:, None], blocks],
        matrix[blocks[:, :, None], border],
        matrix[np.ix_(border, border)],
        blocks,
        border,
    )
    return information, matrix


def joins_two_blocks(block_positions, size):
    block_of = np.full(size, -1)
    block_of[block_positions] = np.arange(block_positions.shape[1])
    in_a_block = block_of >= 0
    return np.outer(in_a_block, in_a_block) & (block_of[:, None] != block_of)


def random_banded(rng, min_border=0):
    """Return a `BandedInformation` with its parameters in random order, and its dense form."""
    n_band = rng.integers(5, 12)
    n_border = rng.integers(min_border, 4)
    offsets = [0, 1, 3]
    order = rng.permutation(n_band + n_border)
    band = order[:n_band]
    border = order[n_band:]

    pattern = np.ones((len(order), len(order)), dtype=bool)
    distances = np.abs(np.arange(n_band)[:, None] - np.arange(n_band))
    pattern[np.ix_(band, band)] = np.isin(distances, offsets)
    matrix = positive_definite(rng, pattern)
    diagonals = {k: np.pad(np.diag(matrix[np.ix_(band, band)], k), (0, k)) for k in offsets}
    coupling = matrix[np.ix_(band, border)]
    return BandedInformation(
        diagonals, coupling, matrix[np.ix_(border, border)], band, border
    ), matrix


def random_entries(rng, allowed):
    """Return symmetric entries at `allowed` places, some of them repeated, and their dense sum."""
    places = np.argwhere(allowed)
    n_entries = rng.integers(0, 2 * len(places) + 1)
    rows, columns = rng.choice(places, n_entries).T
    values = rng.normal(size=n_entries)
    entries = SparseEntries(np.r_[rows, columns], np.r_[columns, rows], np.r_[values, values])
    matrix = np.zeros(allowed.shape)
    np.add.at(matrix, (entries.rows, entries.columns), entries.values)
    return entries, matrix


@pytest.mark.parametrize("make", [random_dense, random_block, random_banded])
def test_adding_any_symmetric_matrix_gives_the_dense_sum(make):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        information, matrix = make(rng)
        entries, addition = random_entries(rng, np.ones(matrix.shape, dtype=bool))
        total = information.plus(entries)
        assert_allclose(total.dense(), matrix + addition, atol=1e-12)
        assert_allclose(total.diagonal(), np.diag(matrix + addition), atol=1e-12)
        assert_array_equal(information.dense(), matrix)  # the first term is left as it was


@pytest.mark.parametrize("make", [random_dense, random_block, random_banded])
def test_adding_no_entries_changes_nothing(make):
    information, matrix = make(np.random.default_rng(0))
    total = information.plus(SparseEntries(np.arange(0), np.arange(0), np.empty(0)))
    assert type(total) is type(information)
    assert_array_equal(total.dense(), matrix)


@pytest.mark.parametrize("where", ["the border", "anywhere but between blocks"])
def test_blocks_are_kept_unless_an_entry_joins_two(where):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        information, matrix = random_block(rng)
        if where == "the border":
            in_border = np.isin(np.arange(len(matrix)), information.border_positions)
            allowed = np.outer(in_border, in_border)
        else:
            allowed = ~joins_two_blocks(information.block_positions, len(matrix))
        entries, addition = random_entries(rng, allowed)
        total = information.plus(entries)
        assert isinstance(total, BlockInformation)
        assert_allclose(total.dense(), matrix + addition, atol=1e-12)


@pytest.mark.parametrize("n_constraints", [0, 1, 3])
def test_the_banded_log_determinant_is_that_of_the_dense_system(n_constraints):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        information, matrix = random_banded(rng, min_border=1)
        constraints = rng.normal(size=(n_constraints, len(matrix)))
        zeros = np.zeros((n_constraints, n_constraints))
        system = np.block([[matrix, constraints.T], [constraints, zeros]])
        _, expected = np.linalg.slogdet(system)
        assert information.factor(constraints).log_determinant == pytest.approx(expected, rel=1e-10)


def random_constraints(rng, information, where):
    """Return constraints on all the parameters, or one on the border and one on the others."""
    size = len(information.diagonal())
    constraints = rng.normal(size=({"none": 0, "anywhere": 1, "apart": 2}[where], size))
    if where == "apart":
        in_border = np.isin(np.arange(size), getattr(information, "border_positions", [0]))
        constraints *= [in_border, ~in_border]
    return constraints[constraints.any(axis=1)]


@pytest.mark.parametrize("where", ["none", "anywhere", "apart"])
@pytest.mark.parametrize("make", [random_dense, random_block, random_banded])
def test_every_factor_agrees_with_the_inverse_of_the_bordered_system(make, where):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        information, matrix = make(rng)
        size = len(matrix)
        constraints = random_constraints(rng, information, where)
        zeros = np.zeros((len(constraints), len(constraints)))
        system = np.block([[matrix, constraints.T], [constraints, zeros]])
        inverse = np.linalg.inv(system)[:size, :size]

        factor = pickle.loads(pickle.dumps(information.factor(constraints)))
        assert factor.log_determinant == pytest.approx(np.linalg.slogdet(system)[1])
        assert_allclose(factor.inverse, inverse, atol=1e-9)
        assert_allclose(factor.diagonal(), inverse.diagonal(), atol=1e-9)
        assert_allclose(
            factor.diagonal_of_product(information), np.diag(inverse @ matrix), atol=1e-9
        )
        assert_allclose(information.times(inverse), matrix @ inverse, atol=1e-9)
        assert_allclose((information + information).dense(), 2 * matrix)

        # These rows have no column for the last parameter.
        rows = rng.normal(size=(6, size - 1)) * (rng.random((6, size - 1)) < 0.4)
        product = rows @ inverse[:-1]
        for given in (rows, sparse.csr_array(rows)):
            assert_allclose(factor.left_multiply(given), product, atol=1e-9)
            assert_allclose(factor.variances(given), np.diag(product[:, :-1] @ rows.T), atol=1e-9)
