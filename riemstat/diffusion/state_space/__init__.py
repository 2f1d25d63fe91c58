"""A hidden diffusion with its noise, from NumPy: likelihoods, states, simulations, forecasts."""
