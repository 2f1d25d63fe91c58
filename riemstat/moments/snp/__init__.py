"""The likelihood of a moment model: the SNP sieve, or a conditional density of one's own."""
