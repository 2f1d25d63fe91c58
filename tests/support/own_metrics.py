"""Metrics on covariance matrices as a user would write them, in plain NumPy."""

import numpy as np

import riemstat as rs


def log_cholesky(p):
    lower = np.linalg.cholesky(p)
    return np.tril(lower, -1) + np.diag(np.log(np.diag(lower)))


def from_log_cholesky(x):
    lower = np.tril(x, -1) + np.diag(np.exp(np.diag(x)))
    return lower @ lower.T


def _flat_change(v, p):
    lower = np.linalg.cholesky(p)
    inverse = np.linalg.inv(lower)
    white = inverse @ v @ inverse.T
    change = lower @ (np.tril(white) - np.diag(np.diag(white)) / 2)
    return np.tril(change, -1) + np.diag(np.diag(change) / np.diag(lower))


class LogCholeskyOfThree(rs.SPDMetric):
    def inner_product(self, a, b, base_point):
        return np.sum(_flat_change(a, base_point) * _flat_change(b, base_point))

    def exp(self, tangent_vec, base_point):
        return from_log_cholesky(log_cholesky(base_point) + _flat_change(tangent_vec, base_point))

    def log(self, point, base_point):
        lower = np.linalg.cholesky(base_point)
        step = log_cholesky(point) - log_cholesky(base_point)
        change = np.tril(step, -1) + np.diag(np.diag(step) * np.diag(lower))
        return change @ lower.T + lower @ change.T


class AffineOfOne(rs.SPDMetric):
    def inner_product(self, a, b, base_point):
        inverse = np.linalg.inv(base_point)
        return np.trace(inverse @ a @ inverse @ b)


class AffineOfThree(AffineOfOne):
    def exp(self, tangent_vec, base_point):
        root = rs.linalg.sqrtm(base_point)
        inverse = np.linalg.inv(root)
        return root @ rs.linalg.expm(inverse @ tangent_vec @ inverse) @ root

    def log(self, point, base_point):
        root = rs.linalg.sqrtm(base_point)
        inverse = np.linalg.inv(root)
        return root @ rs.linalg.logm(inverse @ point @ inverse) @ root
