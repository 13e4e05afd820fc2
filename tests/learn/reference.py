"""The rows that a model sees, and the online solver, in plain NumPy."""

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize

from streamhash._support.mixing import mix_array
from tests.reference import parameter


def expanded(model, data):
    matrix = data.select(model.k, model.b).to_csr()
    if model.vw_bins:
        words = mix_array(matrix.indices.astype(np.uint64) + parameter(model.hasher.seed, 8, 0))
        values = np.where(words & 1, -matrix.data, matrix.data)
        columns = ((words >> 32) * model.vw_bins >> 32).astype(np.int64)
        matrix = sparse.csr_matrix((values, columns, matrix.indptr), (len(data), model.vw_bins))
    if model.scales is not None:
        matrix.data *= all_scales(model)[matrix.indices]
        matrix = normalize(matrix)
    return matrix


def all_scales(model):
    if model.columns is None:
        return model.scales
    scales = np.zeros(model.vw_bins or model.k << model.b)
    scales[model.columns.listed()] = model.scales
    return scales


def scales(kind, matrix, members):
    """`members` says which rows each class has."""
    present = (matrix != 0).astype(float)
    counts = np.ravel(present.sum(axis=0))
    if kind == "idf":
        return (np.log((1 + matrix.shape[0]) / (1 + counts)) + 1) * (counts > 0)
    largest = np.zeros(len(counts))
    for rows in members:
        own = np.ravel(present[rows].sum(axis=0))
        ours, theirs = ((side + 1) / (side + 1)[counts > 0].sum() for side in (own, counts - own))
        largest = np.maximum(largest, abs(np.log(ours / theirs)))
    return np.sqrt(largest) * (counts > 0)


def adagrad(rows, signs, orders, loss, C, damping, costs=(1, 1)):
    """One output on dense rows, whose last column is the intercept's."""
    weights, squares = np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    for number, order in enumerate(orders, 1):
        stiffness = damping * np.sqrt(squares)
        weights *= (stiffness + (number - 1) / C) / (stiffness + number / C)
        for x, sign in zip(rows[order], signs[order], strict=True):
            margin, cost = sign * weights @ x, costs[int(sign > 0)]
            moves = x / (damping * np.sqrt(squares) + number / C)
            reach = moves @ x
            if loss == "logistic":
                wrong = 1 / (1 + np.exp(margin))
                pull = (
                    cost
                    * wrong
                    / (1 + cost * reach * (wrong * (1 - wrong) if margin > 0 else 0.25))
                )
            elif loss == "hinge":
                pull = min(cost, max(1 - margin, 0) / reach)
            else:
                pull = 2 * cost * max(1 - margin, 0) / (1 + 2 * cost * reach)
            weights += sign * pull * moves
            squares += (pull * x) ** 2
    return weights
