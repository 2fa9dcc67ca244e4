"""Derivatives, optimisation and standard errors, for any family of models."""
