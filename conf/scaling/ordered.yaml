# The paper's two rates, swapped so that they form an interval: the defaults.
{}
