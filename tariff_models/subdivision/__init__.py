"""Which classes should the tariff have? (Schmitter and Straub) Start with ranking.py.

A *partition* of a factor gives each level the number of its class. A *grouping* has a partition for each factor.
"""
