"""One solver for every model of the form f = (X alpha) * exp(Z beta) * fixed scale.

Throughout, y is a cell's observed rate, w its weight and f its fitted rate. `structure` says how f follows from the
coefficients, `quasi` and `chi_square` hold objectives, `solver` maximises one, and `results` makes the tariff.
`design` and `linear` do the linear algebra.
"""
