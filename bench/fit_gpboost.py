"""Fits a logit model with crossed random effects by GPBoost's iterative solver.

The argument is a CSV file with the outcome `y`, the fixed columns `x.*`, and a column of codes for
every random term. This prints the seconds of the fit, and then each term's standard deviation.
"""

import sys
import time

import gpboost
import numpy
import pandas


def main(path: str) -> None:
    data = pandas.read_csv(path)
    fixed = data.filter(regex=r"^x\.")
    terms = data.drop(columns=["y", *fixed.columns])
    start = time.perf_counter()
    model = gpboost.GPModel(group_data=terms, likelihood="bernoulli_logit", matrix_inversion_method="iterative")
    model.fit(y=data["y"].to_numpy(), X=fixed.to_numpy(dtype=float))
    print(time.perf_counter() - start)
    print(*numpy.sqrt(numpy.ravel(model.get_cov_pars(format_pandas=False))), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
