"""Compiling jaxssm's programs, and keeping them in memory and on disk."""
