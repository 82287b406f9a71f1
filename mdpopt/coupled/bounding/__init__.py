"""The weakly coupled relaxation, its prices, and the bound that they prove."""
