"""From the indicated tariff to the one that is charged this year: the rate that is taken, within each policy's limits.

book.py        the policies that are held to the limits, and what a tariff charges them
moves.py       the ways in which a tariff's tables may move, and how far the rules let them
effects.py     what each move does to each risk
nearest.py     the nearest tables inside the limits
quadratic.py   the solver for each of its rounds
pace.py        rounding inside the limits, the nearest limits that can be met, and other widths
model.py       `transition`
"""
