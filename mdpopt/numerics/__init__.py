"""Array types, tolerances, and the compiling of hot loops."""
