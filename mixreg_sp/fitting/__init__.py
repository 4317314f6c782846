"""The way from a `Problem`, which is what a model knows, to the `Record` that its fit leaves."""
