"""Finite Markov chains, after Kuruganti and Strickland."""

from rarely.markov._chain import Chain

__all__ = ["Chain"]
