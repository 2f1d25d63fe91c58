"""The samples that share the value of a sufficient statistic."""
