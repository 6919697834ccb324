"""TensorBoard, figures and tables. They read results, and know nothing of training."""
