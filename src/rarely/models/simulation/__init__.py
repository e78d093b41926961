"""From rules and an importance function to weighted paths.

The method is Wei and Qi's small system, made general. Its steps, with their modules here and in
`listing`:

- `_clauses`. The target is split into clauses of which any will do, and a reward into its terms.
- `_projection`. Each clause gets a small system, whose coordinates are all the variables that bear
  on it. Variables that can be exchanged count as one, by how many have each value. Its cells are
  found best first, up to 40,000 in all, and it is solved, in time where there is a deadline. Its
  value sees every way through those variables, however rare. The importance function γ̂ is the sum
  of the clauses' values.
- Where that does not fit, a boolean gets a clause for each guard that can set it. Failing that, the
  variables are ranked by how much they change the rates that lead to the clause. As many are kept
  as fit, and a group that is added up counts as one. The rest is averaged over pilot paths.
- `_learning`. Where that is poor, terms in the variables are added to ln γ̂.
- `_tuning`. Up to 10,000 of the likeliest states give a lower bound that owes nothing to γ̂. If the
  pilots fall short of it, those states' values are tried as γ̂. If the result does, it warns.
- `_paths`. Paths are steered by γ̂ within a weight window. As a defensive mixture, 3% of the roots
  and a few of the steps follow the model itself. A step works out again only the expressions that
  its move has changed.

The scheme is frozen before the run, and the pilots are left out of the result. While the skewness
of the samples' mean is above 0.15 the run goes on, for up to eight times as long. Crude paths are
used if they earn at least a few per cent of the most that a path can.
"""
