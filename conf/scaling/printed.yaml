# The paper's two rates as it prints them. Hidden rates jitter around 0.3 for ever.
rate_min: 0.3
rate_max: 0.1
