"""One name or one rate through time: credit curves, intensities, recoveries, ratings, discounting, prepayment."""
