# %% [markdown]
# # Do two groups of covariance matrices differ, and how?
#
# This needs riemstat's extra `tutorials`. The data are the 86 connectomes that geomstats ships,
# from the MLSP 2014 Schizophrenia Classification Challenge. Each is the correlation matrix of 28
# brain networks, for a patient or a control.

# %%
import logging

import numpy as np
from geomstats.datasets.utils import load_connectomes
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

import riemstat as rs

logging.getLogger().setLevel(logging.WARNING)  # importing geomstats turns on every INFO message
matrices, _, is_patient = load_connectomes()
controls, patients = matrices[is_patient == 0], matrices[is_patient == 1]
space = rs.SPD(28)

# %% [markdown]
# ## Do the means differ?
#
# The space has 406 dimensions, so there are too few people for a confidence region. The
# permutation test needs no such number, and allows for the groups' unequal spreads.

# %%
means = [rs.frechet_mean(space, group) for group in (controls, patients)]
print("Spreads:", *[f"{mean.variance**0.5:.2f}" for mean in means])
print(f"Distance between the means: {space.dist(means[0].point, means[1].point):.2f}")
test = rs.permutation_test(space, controls, patients, rng=0)
print(test)
test.plot().savefig("null_distribution.png", dpi=120)

# %% [markdown]
# ## Along which modes?
#
# The components are found without the labels, so each can be tested by itself. Ten tests call for
# Bonferroni's factor of ten.

# %%
pca = rs.tangent_pca(space, matrices, n_components=10)
for at, (scores, share) in enumerate(zip(pca.scores.T, pca.explained_variance_ratio), 1):
    groups = scores[is_patient == 0], scores[is_patient == 1]
    pvalue = min(1, 10 * rs.permutation_test(rs.Euclidean(1), *groups, rng=0).pvalue)
    print(f"Mode {at}: {share:.1%} of the variance, adjusted p = {pvalue:.3f}")
labels = np.where(is_patient, "patient", "control")
pca.plot(groups=labels).savefig("modes.png", dpi=120)

# %% [markdown]
# ## How well can they be told apart?
#
# In a pipeline the mean is found anew from each training set, so nothing leaks from the test set.
# The matrices' plain entries give a baseline.

# %%
folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=4, random_state=0)
in_tangent_space = make_pipeline(rs.TangentSpace(space), LogisticRegression())
entries = matrices[:, *np.triu_indices(28, 1)]
for name, model, data in [
    ("Tangent space", in_tangent_space, matrices),
    ("Entries", LogisticRegression(), entries),
]:
    areas = cross_val_score(model, data, is_patient, cv=folds, scoring="roc_auc")
    print(f"{name}: area under the ROC curve {areas.mean():.2f}, sd over folds {areas.std():.2f}")

# %% [markdown]
# ## For your own problem
#
# - A p-value does not say how much the means differ: compare their distance with the spreads.
# - For a covariate such as age, use `rs.geodesic_regression(space, age, matrices)`.
# - With more points than dimensions, `rs.frechet_mean(space, group).region()` gives a mean's
#   uncertainty.
# - Any other geometry will do, such as `rs.SPD(28, "log-euclidean")` or your own.
