"""The head with a posterior over its weights, and its fit. docs/head.md states the model."""
