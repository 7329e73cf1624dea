"""Published tariffs: writing them, opening them, rating with them and comparing them."""
