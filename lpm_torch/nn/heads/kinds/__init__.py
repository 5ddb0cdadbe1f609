"""The kinds of feature whose weighted sum is the score of the Bayesian head."""
