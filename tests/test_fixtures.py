"""The test set-up itself: a counter that stayed at zero would pass every test that uses it."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import riemstat

CHECKOUT = Path(__file__).resolve().parents[1] / "riemstat"


def test_compilations_counts_new_shapes_only(compilations):
    double = jax.jit(lambda x: 2 * x)
    double(np.ones(3))
    assert compilations.count == 1
    compilations.reset()
    double(np.zeros(3))
    assert compilations.count == 0
    double(np.ones(4))
    assert compilations.count == 1


def test_tests_and_their_subprocesses_import_the_checkout(tmp_path):
    assert Path(riemstat.__file__).resolve().parent == CHECKOUT
    code = "import importlib.util; print(importlib.util.find_spec('riemstat').origin)"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert Path(found.strip()).resolve().parent == CHECKOUT
