"""All that only the results of Grüning & Sporea 2012 need."""
