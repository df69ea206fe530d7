"""Many independent problems at once, with masks where one problem would branch.

Each call of the function advances every problem by one trial, wherever it is in its own line
search, so that no problem waits for another's search. Start with `run`. May import what
`solvers` may.
"""
