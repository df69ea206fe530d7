"""`python -m torchqn.check` tests and times the installed package on a device.

It needs only torch and NumPy. `command.py` runs the checks and prints the report, `paths.py` has a
small problem for each main path, and `timing.py` trains beside `torch.optim.LBFGS`.
"""
