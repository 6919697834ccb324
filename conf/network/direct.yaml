# No hidden layer, for any task.
hidden: []
