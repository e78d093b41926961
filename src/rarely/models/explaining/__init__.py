"""The sensitivities of a model's problem to its events and constants, and its likeliest ways."""
