"""A sample as vectors in one tangent space, which regions, tests, PCA and regression share."""
