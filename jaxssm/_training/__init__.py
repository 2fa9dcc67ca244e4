"""Estimation by gradient steps alone, for models with too many parameters for a Hessian."""
