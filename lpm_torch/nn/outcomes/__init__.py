"""What a label is, and what it says of the score: a class, a grade, or an amount that may be censored."""
