"""The paper's step, its pruned radius, and ranks plain and weighted."""
