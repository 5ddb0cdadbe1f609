"""Tables with the same columns: which of them are pooled, in which units, and their rows as one table."""
