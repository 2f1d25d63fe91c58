"""`TangentSpace` against pyRiemann's, and under scikit-learn's own checks."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pyriemann.tangentspace import TangentSpace
from shapes import random_spd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import riemstat as rs

SPD2 = rs.SPD(2)
X = random_spd(np.random.default_rng(0), 40, 2, 10) * np.linspace(1, 3, 40)[:, None, None]


def test_the_features_are_pyriemanns_in_another_frame():
    ours, peer = rs.TangentSpace(SPD2).fit(X[:20]), TangentSpace().fit(X[:20])
    features, expected = ours.transform(X), peer.transform(X)
    np.testing.assert_allclose(features @ features.T, expected @ expected.T, atol=1e-6)
    np.testing.assert_allclose(ours.inverse_transform(features), X, atol=1e-10)


def test_in_a_pipeline_under_cross_validation():
    y = X[:, 0, 0] > X[:, 1, 1]
    ours, peer = (
        cross_val_predict(
            make_pipeline(step, LogisticRegression(tol=1e-9)), X, y, method="predict_proba"
        )
        for step in (rs.TangentSpace(SPD2), TangentSpace())
    )
    np.testing.assert_allclose(ours, peer, atol=1e-5)


def test_lists_and_tables_of_flat_points():
    step, table = rs.TangentSpace(SPD2), pd.DataFrame(X.reshape(40, 4), columns=list("abcd"))
    expected = step.fit_transform(list(X))
    np.testing.assert_allclose(step.set_output(transform="pandas").fit_transform(table), expected)
    with pytest.raises(rs.InputError, match="has 3 columns"):
        step.fit(table.iloc[:, :3])
    with pytest.raises(rs.InputError, match="row 0 of `X`"):
        step.fit(-X)


class OfAnyWidth(rs.TangentSpace):
    """The checks pass tables of many widths, and a manifold has one."""

    def _points(self, X, manifold, reset):
        shape = X.shape if hasattr(X, "shape") else np.asarray(X).shape
        if reset and len(shape) == 2 and shape[1]:
            manifold = self.manifold_ = rs.Euclidean(shape[1])
        return super()._points(X, manifold, reset)

    def fit(self, X, y=None, sample_weight=None):
        given = self.manifold
        self._points(X, given, reset=True)
        try:
            self.manifold = self.manifold_
            return super().fit(X, y, sample_weight)
        finally:
            self.manifold = given


@pytest.mark.slow
def test_scikit_learns_checks():
    check_estimator(OfAnyWidth(rs.Euclidean(1)), on_skip=None)


@pytest.mark.slow
def test_without_scikit_learn():
    script = """
import sys
sys.modules["sklearn"] = None
from riemstat import *
import riemstat
riemstat.TangentSpace
"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "extra `sklearn`" in error.splitlines()[-1]


def test_the_points_of_a_named_product_may_be_a_mapping():
    named = rs.Product(a=rs.Euclidean(1), b=rs.Euclidean(2))
    rows = np.random.default_rng(0).normal(size=(5, 3))
    parts = {"b": rows[:, 1:], "a": rows[:, :1]}
    model = rs.TangentSpace(named).fit(parts)
    np.testing.assert_allclose(model.transform(parts), rows - rows.mean(axis=0))
    np.testing.assert_allclose(model.transform({"a": [0], "b": [0, 0]}), [-rows.mean(axis=0)])
    with pytest.raises(rs.InputError, match="no named parts"):
        rs.TangentSpace(rs.Euclidean(3)).fit(parts)
