"""One solver for every model of the form f = (X alpha) * exp(Z beta) * fixed scale."""
