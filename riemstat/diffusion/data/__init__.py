"""Observations as users have them: times, series, prices and realized covariances."""
