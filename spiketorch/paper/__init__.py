"""The code that only the reproduction of Grüning & Sporea 2012 needs."""
