"""Which classes should the tariff have? (Schmitter and Straub)"""
