"""The smoothed and shrunk tariff, `gam`. Start with model.py.

| Module | Job |
|---|---|
| shapes, factors, pairs, grids | Which tables a fit is offered, and what is believed of each before the data is seen |
| effects, packing | The tables, and their sums over the cells |
| likelihood, large_claims | The quasi-likelihood, the dispersion and the caps at the current rates |
| evidence, posterior | The marginal likelihood of the variances: of one table, and of all together |
| joint, mode, elimination | The rounds of the fit, the best rates for given variances, and factors of many levels |
| prior, trust | A tariff to start from, and how far the claims bear out each of its tables |
| fading | From the likeliest variances to steady ones |
| results | The tariff, its intervals, and what each table adds |

The *evidence* of a table is the log of how much likelier the claims are with it than without. A *score* is a first
derivative of the log-likelihood, and *information* is minus a second derivative.
"""
