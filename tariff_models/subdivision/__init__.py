"""Which classes should the tariff have? (Schmitter and Straub, ASTIN Bulletin 1975)"""
