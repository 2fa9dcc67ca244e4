"""Discrete hidden states: hidden Markov, regime-switching and multi-state models.

This family imports only public names, those of `jaxssm.extend` and of `jaxssm` itself.
"""
