"""Measure torchqn beside its peers, and rewrite the tables and plots in docs/."""

import argparse
import importlib

SUITES = ["speed", "memory", "training", "matrices", "cold", "libraries", "minibatch"]
SUITES += ["accuracy", "fits", "bounds", "batch", "squares", "curves", "compiling"]
SUITES += ["large", "constraints", "ranks", "pinn", "reduced"]
SUITES += ["models", "draws", "precision"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--device", default="cpu", help="for speed, memory, training, libraries")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    for suite in args.suites or SUITES:
        print(f"## {suite}", flush=True)
        importlib.import_module(f"benchmarks.{suite}").main(args.device, args.repeats)


if __name__ == "__main__":
    main()
