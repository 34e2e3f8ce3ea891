"""Reruns the papers' experiments with as_published=True, and prints our results beside theirs."""

from __future__ import annotations

import argparse

from experiments import merit_function, minimax, nonsmooth, sequential_penalty

EXPERIMENTS = {"2006": minimax, "2010": sequential_penalty, "2013": merit_function, "2014-2021": nonsmooth}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    for year in parser.parse_args().only:
        EXPERIMENTS[year].main()
        print(flush=True)


if __name__ == "__main__":
    main()
