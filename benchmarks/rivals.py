"""The gam and its peers. Each takes a book, fits its learning rows, and returns the rates of its test rows.

Whatever is tuned is tuned on folds of the learning rows, outside the time that is measured.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import tariff_models as tm
from benchmarks.books import Book

Rater = Callable[[], np.ndarray]

BOOSTING = {
    "learning_rate": 0.05,
    "min_data_in_leaf": 200,
    "feature_fraction": 0.7,
    "bagging_fraction": 0.8,
    "bagging_freq": 1,
    "lambda_l2": 10,
    "verbose": -1,
}
THICK_LEVEL = 20  # Claims.
LEAST_Z = 4  # The low end of what superglm's screening is documented to reach on noise.


def flat(book: Book, target: str) -> Rater:
    rate = book.learn["claim_count" if target == "frequency" else "claim_amount"].sum() / book.learn["exposure"].sum()
    return lambda: np.full(len(book.test), rate)


def gam(book: Book, target: str, **options: Any) -> Rater:
    """From the raw rows: bands, cells, the search and the intervals all count in its time."""
    learn = book.learn
    bands = {name: tm.auto_bands(learn[name], learn["exposure"]) for name in book.numbers}
    factors = [tm.Factor(name, range(len(bounds) + 1), ordered=True) for name, bounds in bands.items()]
    for name in book.codes:
        places = learn.groupby(name)[book.location[name]].mean() if name in book.location else None
        location = None if places is None else dict(zip(places.index, places.to_numpy(), strict=True))
        factors.append(tm.Factor(name, within=book.within.get(name), location=location))

    def banded(rows: pd.DataFrame) -> pd.DataFrame:
        codes = {name: np.searchsorted(bounds, rows[name], "right") for name, bounds in bands.items()}
        return rows.assign(**{n: pd.Categorical.from_codes(codes[n], range(len(bands[n]) + 1)) for n in bands})

    cells = tm.Cells.from_frame(banded(learn), factors, target)
    fit = tm.gam(cells, **options) if target == "frequency" else tm.frequency_severity(cells, tm.gam, tm.gam)
    return lambda: fit.predict(banded(book.test), unseen="average").to_numpy()


def lightgbm_settings(book: Book, target: str) -> dict[str, Any]:
    """Leaves, rounds and the treatment of long codes, by three folds."""
    import lightgbm

    trials = []
    for as_numbers in [False, True] if book.codes else [False]:
        for leaves in (4, 16):
            settings = _objective(target) | {"num_leaves": leaves}
            data = _dataset(book, target, as_numbers)
            stop = [lightgbm.early_stopping(40, verbose=False)]
            (losses, _) = lightgbm.cv(settings, data, 1500, nfold=3, stratified=False, callbacks=stop).values()
            trials.append((losses[-1], {"num_leaves": leaves, "rounds": len(losses), "as_numbers": as_numbers}))
    return min(trials, key=lambda trial: trial[0])[1]


def lightgbm(book: Book, target: str, num_leaves: int, rounds: int, as_numbers: bool) -> Rater:
    import lightgbm

    model = lightgbm.train(_objective(target) | {"num_leaves": num_leaves}, _dataset(book, target, as_numbers), rounds)
    return lambda: model.predict(_features(book, as_numbers)[book.rows["test"]])


def explainable_boosting(book: Book, target: str) -> Rater:
    from interpret.glassbox import ExplainableBoostingRegressor

    features, test, learn = _features(book), book.rows["test"], book.learn
    model = ExplainableBoostingRegressor(objective="poisson_deviance", outer_bags=2, n_jobs=1)
    model.fit(features[~test], learn["claim_count"] / learn["exposure"], sample_weight=learn["exposure"])
    return lambda: model.predict(features[test])


def t_boost(book: Book, target: str) -> Rater:
    """With its defaults, which bag, stop early and prune."""
    import polars as pl
    from t_boost import TBoostRegressor

    def features(rows: pd.DataFrame) -> pl.DataFrame:
        numbers = {name: rows[name].to_numpy(float) for name in book.numbers}
        return pl.DataFrame(numbers | {name: [str(level) for level in rows[name]] for name in book.codes})

    learn, is_frequency = book.learn, target == "frequency"
    model = TBoostRegressor(objective="poisson" if is_frequency else "tweedie", n_jobs=1)
    claims = learn["claim_count" if is_frequency else "claim_amount"].to_numpy(float)
    model.fit(features(learn), claims, exposure=learn["exposure"].to_numpy(float))
    return lambda: np.asarray(model.predict(features(book.test)))


def superglm(book: Book, target: str, most_pairs: int = 4) -> Rater:
    """Splines by REML on its discrete path, which is its fastest, and then the pairs that its screening ranks first.

    A code with a thin level is a random effect, which it cannot pair.
    """
    from superglm import Categorical, RandomEffect, Spline, SuperGLM

    learn, names = book.learn, book.numbers + book.codes
    counts, offset = learn["claim_count"].to_numpy(float), np.log(learn["exposure"].to_numpy())

    def term(name: str) -> Any:
        if name in book.numbers and (size := min(12, learn[name].nunique() - 1)) > 3:
            return Spline(kind="cr", k=size, knot_strategy="quantile_tempered")
        claims = learn.groupby(name, dropna=False)["claim_count"].sum()
        is_thick = claims.min() >= THICK_LEVEL and book.rows[name].isin(claims.index).all()
        return Categorical() if is_thick else RandomEffect()

    def fitted(pairs: list[tuple[str, str]]) -> Any:
        terms = {name: term(name) for name in names}
        model = SuperGLM(family="poisson", selection_penalty=0.0, features=terms, interactions=pairs, discrete=True)
        model.fit_reml(learn[names], counts, offset=offset)
        return model

    model = fitted([])
    if most_pairs:
        screened = model.screen_interactions(learn[names], counts, offset=offset)
        best = screened[screened["z"] > LEAST_Z].head(most_pairs)
        model = fitted(list(zip(best["feature_a"], best["feature_b"], strict=True))) if len(best) else model
    return lambda: model.predict(book.test[names], offset=np.zeros(len(book.test)))


def _objective(target: str) -> dict[str, Any]:
    tweedie = {"objective": "tweedie", "tweedie_variance_power": 1.5}
    return BOOSTING | ({"objective": "poisson"} if target == "frequency" else tweedie)


def _features(book: Book, as_numbers: bool = False) -> pd.DataFrame:
    codes = {name: book.rows[name].astype("category") for name in book.codes}
    return book.rows[book.numbers].assign(
        **{name: column.cat.codes if as_numbers else column for name, column in codes.items()}
    )


def _dataset(book: Book, target: str, as_numbers: bool) -> Any:
    import lightgbm

    learn = book.learn
    rate = learn["claim_count" if target == "frequency" else "claim_amount"] / learn["exposure"]
    return lightgbm.Dataset(_features(book, as_numbers)[~book.rows["test"]], rate, weight=learn["exposure"])
