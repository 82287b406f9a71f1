"""One policy's equations: factorisations, gain and bias, and the stationary distribution."""
