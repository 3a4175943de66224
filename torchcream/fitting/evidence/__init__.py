"""One criterion, the evidence, chooses among explanations: the count, the array terms, the noise and the range."""
