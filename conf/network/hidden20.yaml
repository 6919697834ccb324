# 2 x 6 inputs and 20 hidden neurons: the defaults.
{}
