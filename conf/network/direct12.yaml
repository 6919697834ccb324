# 2 x 6 inputs and no hidden layer.
hidden: []
