"""The ready-made models with discrete states."""
