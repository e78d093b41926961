"""From PRISM text or Python to rules, and from rules to a program that evaluates them."""
