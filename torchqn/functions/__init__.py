"""The solvers as plain functions: each reads its arguments, runs, and returns a result.

May import every other folder. Start with `minimize`.
"""
