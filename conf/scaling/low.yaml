# Between the input and the output rates, as the paper's text says: a zero may have been lost.
rate_min: 0.03
rate_max: 0.1
