"""Each format reads a file into tables, arrays or lines of numbers, unless its standard says what they mean."""
